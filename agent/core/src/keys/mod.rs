//! The keys that the agent keeps in its devices, and the data keys that those wrap.

pub mod envelope;
pub mod joining;
pub mod management;
mod owner;
pub mod registry;
pub(crate) mod retention;

use keyward_device::DeviceError;
pub use keyward_device::WrapMethod;
use keyward_store::StoreError;
pub(crate) use owner::{KeyInUse, KeyOwner, keys_in_use};

/// A failure of work that needs both a device and the database.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("the key alias/{0} is disabled")]
    Disabled(String),
    /// A key changed under the work, which has stored nothing and can simply be done again.
    #[error("a key was changed by another request")]
    WriteConflict,
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error(transparent)]
    Store(#[from] StoreError),
}
