//! The note that lines were lost. It stays beside the log until an operator has accepted the loss.

use std::path::Path;
use std::{fs, io};

use keyward_base::files;
use serde::{Deserialize, Serialize};

use super::Head;

const FILE: &str = "loss.json";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loss {
    pub cause: String,
    /// The last line of the gap in the chain, if there is a gap.
    pub through: Option<Head>,
}

impl Loss {
    pub fn read(dir: &Path) -> Option<Self> {
        let unreadable = |_| Self { cause: format!("{FILE} is damaged"), through: None };
        Some(serde_json::from_slice(&fs::read(dir.join(FILE)).ok()?).unwrap_or_else(unreadable))
    }

    pub fn forget(dir: &Path) -> io::Result<()> {
        fs::remove_file(dir.join(FILE)).and_then(|()| files::sync_parent(&dir.join(FILE)))
    }

    /// An earlier gap is not forgotten for a later loss that leaves none.
    pub(super) fn note(dir: &Path, cause: String, through: Option<Head>) -> io::Result<()> {
        tracing::error!(
            "lines of the audit log are lost: {cause}; `keyward status` says what to do"
        );
        let through = through.or_else(|| Self::read(dir)?.through);
        files::write_atomically(
            &dir.join(FILE),
            &serde_json::to_vec(&Self { cause, through })?,
            files::PRIVATE_FILE,
        )
    }
}
