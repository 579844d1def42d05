//! The note that lines were lost. It stays beside the log until an operator has accepted the loss.

use std::path::Path;
use std::{fs, io};

use keyward_base::files;
use serde::{Deserialize, Serialize};

use super::Head;

const FILE: &str = "loss.json";
const MAX_CAUSE_BYTES: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loss {
    pub cause: String,
    pub gaps: Vec<Gap>,
}

/// Lines that are missing from the chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gap {
    /// The last line before them.
    pub after: Head,
    /// The last of them, from which the chain goes on.
    pub through: Head,
}

impl Loss {
    pub fn read(dir: &Path) -> Option<Self> {
        let unreadable = |_| Self { cause: format!("{FILE} is damaged"), gaps: Vec::new() };
        Some(serde_json::from_slice(&fs::read(dir.join(FILE)).ok()?).unwrap_or_else(unreadable))
    }

    pub fn forget(dir: &Path) -> io::Result<()> {
        fs::remove_file(dir.join(FILE)).and_then(|()| files::sync_parent(&dir.join(FILE)))
    }

    /// Adds to what has been noted before.
    pub(super) fn note(dir: &Path, cause: String, gap: Option<Gap>) -> io::Result<()> {
        tracing::error!(
            "lines of the audit log are lost: {cause}; `keyward status` says what to do"
        );
        let mut loss = Self::read(dir).unwrap_or(Self { cause: cause.clone(), gaps: Vec::new() });
        if !loss.cause.contains(&cause) && loss.cause.len() < MAX_CAUSE_BYTES {
            loss.cause = format!("{}; then {cause}", loss.cause);
        }
        loss.gaps.extend(gap);
        files::write_atomically(&dir.join(FILE), &serde_json::to_vec(&loss)?, files::PRIVATE_FILE)
    }
}
