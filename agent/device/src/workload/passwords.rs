//! PINs and passwords: given, or asked for on the terminal and remembered.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, bail};
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::Hash;
use parking_lot::Mutex;

use crate::login::RejectedPins;

const TRIES_AT_THE_TERMINAL: usize = 2;

pub struct Passwords {
    /// Found out first, since reaching a TPM on a socket can give the process a terminal.
    has_terminal: bool,
    accepted: Mutex<HashMap<String, SecretBytes>>,
    rejected: Mutex<HashMap<String, RejectedPins>>,
}

pub struct Prompt<'a> {
    /// Such as "the PIN of token X".
    pub what: &'a str,
    pub given: Option<&'a SecretBytes>,
    /// Tells one device or key from another, if wrong tries can lock it.
    pub lockable: Option<&'a [u8]>,
}

impl Default for Passwords {
    fn default() -> Self {
        Self {
            has_terminal: std::fs::File::open("/dev/tty").is_ok(),
            accepted: Mutex::default(),
            rejected: Mutex::default(),
        }
    }
}

impl Passwords {
    /// `attempt` gives `None` for a wrong password.
    ///
    /// SDKs run the helper again and again, so one that a device has rejected is remembered on
    /// disk, and goes to it again only if somebody types it.
    pub fn unlock<T>(
        &self,
        prompt: Prompt<'_>,
        mut attempt: impl FnMut(&SecretBytes) -> anyhow::Result<Option<T>>,
    ) -> anyhow::Result<T> {
        let Prompt { what, given, lockable } = prompt;
        let Some(known) = given.cloned().or_else(|| self.accepted.lock().remove(what)) else {
            return self.ask(what, attempt);
        };
        let mut rejected = self.rejected.lock();
        let guard = lockable.map(|identity| {
            &*rejected
                .entry(what.to_owned())
                .or_insert_with(|| RejectedPins::new(&state_dir(identity)))
        });
        guard.map_or(Ok(()), |guard| guard.check(&known))?;
        match (attempt(&known).transpose(), guard) {
            (Some(outcome), _) => {
                self.accepted.lock().insert(what.to_owned(), known);
                outcome
            }
            (None, Some(guard)) => Err(guard.record(&known, &format!("{what} is wrong")).into()),
            (None, None) => bail!("{what} is wrong"),
        }
    }

    /// The one that last worked.
    pub fn accepted(&self, what: &str) -> Option<SecretBytes> {
        self.accepted.lock().get(what).cloned()
    }

    fn ask<T>(
        &self,
        what: &str,
        mut attempt: impl FnMut(&SecretBytes) -> anyhow::Result<Option<T>>,
    ) -> anyhow::Result<T> {
        if !self.has_terminal {
            bail!("{what} is needed, and there is no terminal to ask on");
        }
        for tries in 0..TRIES_AT_THE_TERMINAL {
            let typed = rpassword::prompt_password(format!(
                "{}Enter {what}: ",
                if tries > 0 { "That was wrong. " } else { "" }
            ));
            let typed = SecretBytes::from(
                typed.with_context(|| format!("cannot ask for {what}"))?.into_bytes(),
            );
            if let Some(value) = attempt(&typed)? {
                self.accepted.lock().insert(what.to_owned(), typed);
                return Ok(value);
            }
        }
        bail!("{what} is wrong")
    }
}

fn state_dir(identity: &[u8]) -> PathBuf {
    let variable =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = variable("XDG_STATE_HOME")
        .or_else(|| Some(std::env::home_dir()?.join(".local/state")))
        .unwrap_or_else(|| "/var/lib".into());
    base.join("keyward-credential-helper")
        .join(hex::encode(&Hash::Sha256.digest(identity).as_ref()[..8]))
}
