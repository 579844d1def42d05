//! One agent to a data directory.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use keyward_base::files;

const LOCK_FILE: &str = "keyward.lock";
/// A killed agent holds its lock until the kernel has finished with it.
const RELEASE_WAIT: Duration = Duration::from_secs(1);

/// A data directory that no other agent is using. The lock ends with this value or the process.
pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub fn lock(path: &Path) -> io::Result<Self> {
        let named = |cause: io::Error| {
            io::Error::new(cause.kind(), format!("data directory {}: {cause}", path.display()))
        };
        files::create_dir(path, files::PRIVATE_DIR).map_err(named)?;
        let file = File::options()
            .append(true)
            .create(true)
            .mode(files::PRIVATE_FILE)
            .open(path.join(LOCK_FILE))
            .map_err(named)?;
        let deadline = Instant::now() + RELEASE_WAIT;
        loop {
            match file.try_lock() {
                Ok(()) => {
                    return Ok(Self { path: path.canonicalize().map_err(named)?, _lock: file });
                }
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                Err(TryLockError::WouldBlock) => {
                    return Err(named(io::Error::other("already in use by another agent")));
                }
                Err(TryLockError::Error(cause)) => return Err(named(cause)),
            }
        }
    }

    /// Whether an agent is using the directory. An agent that starts meanwhile waits for this.
    pub fn is_locked(path: &Path) -> bool {
        File::open(path.join(LOCK_FILE))
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}
