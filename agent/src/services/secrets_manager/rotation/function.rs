//! Runs one step of a registered executable.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

const PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// Everything here comes from the configuration, and nothing from a caller.
#[derive(Clone, Debug)]
pub struct Function {
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub environment: BTreeMap<String, String>,
    /// For each step.
    pub timeout: Duration,
    /// The uid and gid to run as.
    pub user: Option<(u32, u32)>,
    /// Its output may hold secrets, so it is dropped unless this names a file for it.
    pub log_file: Option<PathBuf>,
}

/// Kills the function and all that it started, however the step ends.
struct ProcessGroup(Option<Pid>);

impl Function {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

    pub fn new(program: PathBuf) -> Self {
        Self {
            program,
            arguments: Vec::new(),
            environment: BTreeMap::new(),
            timeout: Self::DEFAULT_TIMEOUT,
            user: None,
            log_file: None,
        }
    }

    pub(super) async fn invoke(
        &self,
        event: &[u8],
        variables: &[(&str, &str)],
    ) -> Result<(), String> {
        let mut command = Command::new(&self.program);
        command
            .args(&self.arguments)
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(self.output()?)
            .stderr(self.output()?);
        command
            .env_clear()
            .env("PATH", PATH)
            .env("LANG", "C.UTF-8")
            .envs(&self.environment)
            .envs(variables.iter().copied());
        if let Some((uid, gid)) = self.user {
            command.uid(uid).gid(gid);
        }
        // SAFETY: one system call, which is safe between fork and exec. With it, the function cannot
        // outlive a killed agent; the runtime's worker threads last as long as the process.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?))
        };
        let mut child = command
            .spawn()
            .map_err(|cause| format!("cannot run {}: {cause}", self.program.display()))?;
        let _group =
            ProcessGroup(child.id().and_then(|pid| pid.try_into().ok()).map(Pid::from_raw));
        let run = async {
            if let Some(mut stdin) = child.stdin.take() {
                // A function that does not read its event is judged by its exit status.
                let _ = stdin.write_all(event).await;
            }
            child.wait().await
        };
        match tokio::time::timeout(self.timeout, run).await {
            Ok(Ok(status)) if status.success() => Ok(()),
            Ok(Ok(status)) => Err(format!("it ended with {status}")),
            Ok(Err(cause)) => Err(cause.to_string()),
            Err(_) => {
                Err(format!("it was killed after its time limit of {} s", self.timeout.as_secs()))
            }
        }
    }

    fn output(&self) -> Result<Stdio, String> {
        let Some(path) = &self.log_file else { return Ok(Stdio::null()) };
        let file =
            File::options().append(true).create(true).mode(crate::files::PRIVATE_FILE).open(path);
        file.map(Stdio::from).map_err(|cause| format!("cannot open {}: {cause}", path.display()))
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        let _ = self.0.map(|group| killpg(group, Signal::SIGKILL));
    }
}
