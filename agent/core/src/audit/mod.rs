//! What the core adds to the audit log's files: checkpoints, reading, pruning, and a limit on refusals.

pub mod checkpoints;
mod pruning;
mod reading;
pub(crate) mod refusals;

use std::sync::Arc;

pub use checkpoints::Checkpoints;
pub use keyward_store::audit::Verified;
pub use keyward_store::audit::pruning::Limits;
pub use keyward_store::audit::search::Filter;
pub use reading::{Lines, Query};

use crate::Core;
use crate::jobs::Jobs;

pub struct Audit {
    core: Arc<Core>,
    jobs: Jobs,
    checkpoints: Arc<Checkpoints>,
    limits: Limits,
    /// Written while files are removed, and read while they are needed.
    files: tokio::sync::RwLock<()>,
}

impl Audit {
    pub(crate) fn new(
        core: Arc<Core>,
        jobs: Jobs,
        checkpoints: Arc<Checkpoints>,
        limits: Limits,
    ) -> Self {
        Self { core, jobs, checkpoints, limits, files: Default::default() }
    }

    /// Runs `work` on the log's folder, on a thread that may block. No file is removed meanwhile.
    pub(crate) async fn with_files<T: Send + 'static>(
        &self,
        work: impl FnOnce(&std::path::Path) -> T + Send + 'static,
    ) -> Result<T, crate::Error> {
        let (dir, _needed) = (self.core.audit.dir.clone(), self.files.read().await);
        tokio::task::spawn_blocking(move || work(&dir)).await.map_err(crate::Error::internal)
    }
}
