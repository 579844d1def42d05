//! The `[rotation_functions.NAME]` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use keyward_core::secrets::rotation::Function;
use nix::unistd::User;
use serde::Deserialize;
use toml::Spanned;

use super::source::{ConfigError, Source};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FunctionTable {
    command: Spanned<Vec<String>>,
    #[serde(default)]
    environment: BTreeMap<String, String>,
    timeout_seconds: Option<Spanned<u32>>,
    user: Option<Spanned<String>>,
    log_file: Option<PathBuf>,
}

impl FunctionTable {
    pub fn interpret(&self, source: &Source, prefix: &str) -> Result<Function, ConfigError> {
        let (program, arguments) =
            source.check(&format!("{prefix}.command"), &self.command, |words| {
                let (program, arguments) =
                    words.split_first().ok_or("must list the program and its arguments")?;
                Ok::<_, String>((executable(source.resolve(program.as_ref()))?, arguments.to_vec()))
            })?;
        let seconds =
            source.number(&format!("{prefix}.timeout_seconds"), &self.timeout_seconds, 1..=900)?;
        Ok(Function {
            program,
            arguments,
            environment: self.environment.clone(),
            timeout: seconds
                .map_or(Function::DEFAULT_TIMEOUT, |seconds| Duration::from_secs(seconds.into())),
            user: source.optional(&format!("{prefix}.user"), &self.user, |name| {
                match User::from_name(name) {
                    Ok(Some(user)) => Ok((user.uid.as_raw(), user.gid.as_raw())),
                    _ => Err("there is no such Unix user"),
                }
            })?,
            log_file: self.log_file.as_ref().map(|path| source.resolve(path)),
        })
    }
}

/// Whoever can change the program can read the secrets that it rotates.
pub fn executable(path: PathBuf) -> Result<PathBuf, String> {
    use std::os::unix::fs::PermissionsExt;
    let file = path.metadata().map_err(|cause| format!("{}: {cause}", path.display()))?;
    match file.permissions().mode() {
        mode if !file.is_file() || mode & 0o111 == 0 => {
            Err(format!("{} is not an executable file", path.display()))
        }
        mode if mode & 0o002 != 0 => {
            Err(format!("{} can be changed by every user", path.display()))
        }
        _ => Ok(path),
    }
}
