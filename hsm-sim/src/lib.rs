//! Simulated devices for development and tests. They protect nothing: their keys are files.
//!
//! Each simulator keeps its state in a directory of the caller's, or in a temporary one that is
//! removed on drop. Neither reads nor changes the machine's own tokens or TPM.

mod softhsm;
mod swtpm;

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

pub use softhsm::SoftHsm;
pub use swtpm::Swtpm;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} is not installed; on Debian, run: apt-get install {0}")]
    NotInstalled(&'static str),
    #[error("{path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    #[error("SoftHSM: {0}")]
    SoftHsm(String),
    #[error("swtpm: {0}")]
    Swtpm(String),
}

fn io_error(path: &Path) -> impl FnOnce(io::Error) -> Error + '_ {
    move |cause| Error::Io { path: path.to_owned(), cause }
}

/// The directory that holds one simulator's state.
struct StateDir {
    path: PathBuf,
    _removed_on_drop: Option<tempfile::TempDir>,
}

impl StateDir {
    fn kept(path: &Path) -> Result<Self, Error> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(io_error(path))?;
        let path = path.canonicalize().map_err(io_error(path))?;
        Ok(Self { path, _removed_on_drop: None })
    }

    fn temporary() -> Result<Self, Error> {
        let dir = tempfile::Builder::new()
            .prefix("hsm-sim-")
            .tempdir()
            .map_err(io_error(&std::env::temp_dir()))?;
        Ok(Self { path: Self::kept(&dir.path().join("state"))?.path, _removed_on_drop: Some(dir) })
    }
}
