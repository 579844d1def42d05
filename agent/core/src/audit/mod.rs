//! What the core adds to the audit log's files: checkpoints, reading, and a limit on refusals.

pub mod checkpoints;
mod reading;
pub(crate) mod refusals;

pub use checkpoints::Checkpoints;
pub use keyward_store::audit::Verified;
pub use reading::{AuditReader, Lines};
