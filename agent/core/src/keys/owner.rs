//! What a module that keeps keys in a device tells joining, restoring and the health check.

use jiff::Timestamp;
use keyward_device::KeyId;
use keyward_store::{StoreError, Tx};

use super::registry::{AnyKey, Held};

pub(crate) struct KeyInUse {
    pub purpose: String,
    pub held: Held<AnyKey>,
    /// Without it a whole API does not work.
    pub is_essential: bool,
}

pub(crate) fn keys_in_use(tx: &Tx<'_>, now: Timestamp) -> Result<Vec<KeyInUse>, StoreError> {
    let mut keys = Vec::new();
    for owner in crate::services::KEY_OWNERS {
        keys.extend(owner.keys_in_use(tx, now)?);
    }
    Ok(keys)
}

pub(crate) trait KeyOwner: Sync {
    /// The keys that an agent needs in order to serve the data.
    fn keys_in_use(&self, tx: &Tx<'_>, now: Timestamp) -> Result<Vec<KeyInUse>, StoreError>;

    /// After a restore, whether some device has the key. True if that changed a record.
    fn set_key_lost(&self, tx: &Tx<'_>, key: KeyId, is_lost: bool) -> Result<bool, StoreError>;

    /// A restored database cannot know whether a deletion was undone after the backup.
    fn postpone_purges(&self, tx: &Tx<'_>, until: Timestamp) -> Result<(), StoreError>;
}
