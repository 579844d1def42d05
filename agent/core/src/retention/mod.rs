//! Retention rules, the gate that every final deletion passes, and the bin that holds what they retain.

pub(crate) mod gate;
mod items;
pub(crate) mod locks;
mod queries;
mod rule;
mod rules;

use std::sync::Arc;

pub use items::{Item, Retained};
pub(crate) use items::{Restoration, name_taken};
use keyward_base::named_enum;
use keyward_store::{StoreError, Tx};
pub(crate) use queries::locked_until;
pub use rule::{Lock, LockState, Period, Rule, TagFilter, Terms};
pub use rules::{RuleChanges, tag_refusal};

use crate::call::Call;
use crate::{Core, Error, Pending};

/// In ARNs.
const SERVICE: &str = "rbin";

named_enum! {
    pub enum ResourceType {
        Secret = "SECRET",
        KvSecret = "KV_SECRET",
        CertificateAuthority = "CERTIFICATE_AUTHORITY",
        Key = "KEY",
        // Rules for these are kept, but nothing here is of these types.
        Snapshot = "EBS_SNAPSHOT",
        Image = "EC2_IMAGE",
        Volume = "EBS_VOLUME",
    }
}

/// A service whose deleted things the bin can hold. It hands them over through [`gate::retain`].
pub(crate) trait Retainable: Send + Sync {
    fn resource_type(&self) -> ResourceType;

    /// What policies call the item.
    fn policy_resource(&self, item: &Item) -> String;

    /// Refuses a caller who could not create the item under `name`.
    fn require_create<'a>(
        &'a self,
        call: &'a Call,
        item: &'a Item,
        name: &'a str,
    ) -> Pending<'a, ()>;

    /// Puts the item back, in a transaction that runs [`Restoration::finish`].
    fn restore(&self, restoration: Restoration) -> Pending<'_, ()>;

    /// Destroys whatever of an expired item lies outside the bin.
    fn destroy(&self, tx: &Tx<'_>, item: &Item) -> Result<(), StoreError>;

    /// Whether something that is not deleted is sealed with this data key.
    fn uses_data_key(&self, tx: &Tx<'_>, id: &str) -> Result<bool, StoreError>;
}

pub struct RecycleBin {
    core: Arc<Core>,
    owners: Vec<Arc<dyn Retainable>>,
}

impl RecycleBin {
    pub(crate) fn new(core: Arc<Core>, owners: Vec<Arc<dyn Retainable>>) -> Self {
        Self { core, owners }
    }

    fn owner_of(&self, item: &Item) -> Result<&Arc<dyn Retainable>, Error> {
        let owner = self.owners.iter().find(|owner| owner.resource_type() == item.resource_type);
        owner.ok_or_else(|| {
            Error::internal(format!("nothing owns items of type {}", item.resource_type))
        })
    }
}
