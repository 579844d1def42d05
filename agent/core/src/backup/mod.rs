//! Backups: their file, the copy that a running agent offers, and making one usable again.

mod archive;
pub mod restore;
mod salvage;
mod snapshots;
pub(crate) mod values;

pub use archive::{FOLDERS, Manifest, Writer, copy_directory, unpack};
pub use salvage::salvage;
pub(crate) use snapshots::last_backup;
pub use snapshots::{Backups, PIECE_BYTES, Snapshot, Wanted};
