//! Runs one step of a registered executable.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use crate::supervisor::{Job, Supervised};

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

    /// Dropping the future kills the function and all that it started.
    pub async fn invoke(&self, event: String, variables: &[(&str, &str)]) -> Result<(), String> {
        let configured = self.environment.iter().map(|(name, value)| (&**name, &**value));
        let environment = [("PATH", PATH), ("LANG", "C.UTF-8")]
            .into_iter()
            .chain(configured)
            .chain(variables.iter().copied());
        let job = Job {
            program: self.program.clone().into(),
            arguments: self.arguments.clone(),
            environment: environment.map(|(name, value)| (name.into(), value.into())).collect(),
            user: self.user,
            input: event,
        };
        let cannot_run = |cause| format!("cannot run {}: {cause}", self.program.display());
        let mut running =
            Supervised::start(&job, self.output()?, self.output()?).await.map_err(cannot_run)?;
        match tokio::time::timeout(self.timeout, running.outcome()).await {
            Ok(outcome) => outcome,
            Err(_) => {
                running.kill().await;
                Err(format!("it was killed after its time limit of {} s", self.timeout.as_secs()))
            }
        }
    }

    fn output(&self) -> Result<Stdio, String> {
        let Some(path) = &self.log_file else { return Ok(Stdio::null()) };
        let file = File::options()
            .append(true)
            .create(true)
            .mode(keyward_base::files::PRIVATE_FILE)
            .open(path);
        file.map(Stdio::from).map_err(|cause| format!("cannot open {}: {cause}", path.display()))
    }
}
