//! The variables that point clients at a `dev` agent: in a file, or around a command.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use anyhow::Context;
use keyward_base::files;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::provision::Saved;
use crate::cli::runtime::StopSignals;
use crate::config::DEFAULT_REGION;

const FILE_NAME: &str = "env";
/// An SDK would send these with the new access key, which has no session.
const STALE_VARIABLES: [&str; 2] = ["AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN"];

pub struct Environment {
    pub file: PathBuf,
    pub url: String,
    variables: Vec<(&'static str, String)>,
}

impl Environment {
    /// Removes the last run's file, so that a new one means that the agent is serving.
    pub fn withdraw(dir: &Path) -> anyhow::Result<()> {
        let path = dir.join(FILE_NAME);
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            Ok(content) if content.starts_with(b"export KEYWARD_SOCKET=") => {
                Ok(fs::remove_file(&path)?)
            }
            _ => anyhow::bail!("{} is in the way; choose another --dir", path.display()),
        }
    }

    pub fn publish(
        dir: &Path,
        socket: &Path,
        ca_bundle: &Path,
        saved: &Saved,
    ) -> anyhow::Result<Self> {
        let utf8 = |path: &Path| {
            path.to_str().map(str::to_owned).context("the directory's path is not UTF-8")
        };
        let url = format!("http://127.0.0.1:{}", saved.port);
        let variables = vec![
            ("KEYWARD_SOCKET", utf8(socket)?),
            ("AWS_ENDPOINT_URL", url.clone()),
            ("VAULT_ADDR", url.clone()),
            ("AWS_ACCESS_KEY_ID", saved.access_key_id.clone()),
            ("AWS_SECRET_ACCESS_KEY", saved.secret_access_key.clone()),
            ("VAULT_TOKEN", saved.token.clone()),
            ("AWS_DEFAULT_REGION", DEFAULT_REGION.into()),
            ("AWS_REGION", DEFAULT_REGION.into()),
            ("KEYWARD_TLS_URL", format!("https://localhost:{}", saved.tls_port)),
            ("KEYWARD_CA_BUNDLE", utf8(ca_bundle)?),
        ];
        let lines: String = variables
            .iter()
            .map(|(name, value)| format!("export {name}={}\n", keyward_base::text::quoted(value)))
            .collect();
        let file = dir.join(FILE_NAME);
        files::write_atomically(&file, lines.as_bytes(), files::PRIVATE_FILE)?;
        Ok(Self { file, url, variables })
    }

    /// Runs the command to its end, passing on any signal to stop.
    ///
    /// `inherited` is the environment as `dev` received it, before the simulator added to it.
    pub async fn run(
        &self,
        program: &OsStr,
        arguments: &[OsString],
        inherited: Vec<(OsString, OsString)>,
        mut stop: StopSignals,
    ) -> anyhow::Result<ExitCode> {
        let mut command = tokio::process::Command::new(program);
        command.args(arguments).env_clear().envs(inherited).envs(self.variables.iter().cloned());
        for name in STALE_VARIABLES {
            command.env_remove(name);
        }
        let mut child =
            command.spawn().with_context(|| format!("cannot run {}", program.display()))?;
        let status = loop {
            tokio::select! {
                status = child.wait() => break status?,
                signal = stop.requested() => {
                    let _ = child.id().and_then(|pid| pid.try_into().ok()).map(|pid| kill(Pid::from_raw(pid), signal));
                }
            }
        };
        // As a shell reports it.
        let code = status.code().or(status.signal().map(|signal| 128 + signal));
        Ok(code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from))
    }
}
