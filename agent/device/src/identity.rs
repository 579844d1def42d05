//! Pins what a device is at first use, so that no other is ever taken for it.

use std::path::PathBuf;
use std::{fs, io};

use keyward_base::files;

use super::DeviceError;

pub const TOKEN_FILE: &str = "token-serial";
pub const TPM_FILE: &str = "tpm-parent";

/// Only for a data directory that holds no keys.
pub fn unpin(state_dir: &std::path::Path) {
    for name in [TOKEN_FILE, TPM_FILE] {
        let _ = fs::remove_file(state_dir.join(name));
    }
}

pub fn is_pinned(state_dir: &std::path::Path) -> bool {
    [TOKEN_FILE, TPM_FILE].iter().any(|name| state_dir.join(name).exists())
}

pub struct PinnedIdentity(pub PathBuf);

impl PinnedIdentity {
    /// `other` says what it means if `identity` is not the pinned one.
    pub fn check(&self, identity: &str, other: &str) -> Result<(), DeviceError> {
        match fs::read_to_string(&self.0) {
            Ok(pinned) if pinned.trim() != identity.trim() => Err(DeviceError::Locked(format!(
                "{other}: it is not the one pinned in {}; if that one is lost, run `keyward \
                 restore` with the recovery key",
                self.0.display()
            ))),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(self.unusable(&error)),
            _ => Ok(()),
        }
    }

    /// Call once the device has proved to work.
    pub fn keep(&self, identity: &str) -> Result<(), DeviceError> {
        if self.0.exists() {
            return Ok(());
        }
        files::write_atomically(&self.0, format!("{identity}\n").as_bytes(), files::PRIVATE_FILE)
            .map_err(|error| self.unusable(&error))
    }

    fn unusable(&self, error: &io::Error) -> DeviceError {
        DeviceError::Locked(format!("{}: {error}", self.0.display()))
    }
}
