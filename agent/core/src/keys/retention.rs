//! A wrapping key's way into the Recycle Bin and out of it. It stays in its device meanwhile.

use jiff::Timestamp;
use keyward_device::KeyId;
use keyward_store::{StoreError, Tx};

use super::envelope::KeyVersion;
use super::management::{WrappingKeys, checked_alias, is_agents_own, kms_arn, new_key};
use super::registry::{AnyKey, Held};
use super::{KeyInUse, KeyOwner};
use crate::call::Call;
use crate::keys::envelope::NamedKey;
use crate::retention::gate::Deletion;
use crate::retention::{Item, ResourceType, Restoration, Retainable, gate, name_taken};
use crate::{Error, Pending};

/// With its id, a retained key's region.
const RETAINED: &str = "bin/";

/// The one way in which a wrapping key ends, for its own API.
pub(super) fn discard(tx: &Tx<'_>, key: &NamedKey, now: Timestamp) -> Result<(), StoreError> {
    let (id, alias) = (&key.current.key_id, &key.current.alias);
    let thing = Deletion {
        resource_type: ResourceType::Key,
        region: &key.region,
        name: format!("alias/{alias}"),
        version: None,
        resource: format!("key/{id}"),
        owner_id: id,
        data_key_id: None,
        tags: &key.tags,
        earlier_rules: &[],
    };
    match gate::retain(tx, thing, now, || key.current.enabled)? {
        Some(_) => key
            .move_to(tx, &format!("{RETAINED}{id}"), alias)
            .and_then(|()| key.set_enabled(tx, false)),
        None => key.destroy(tx),
    }
}

impl Retainable for WrappingKeys {
    fn resource_type(&self) -> ResourceType {
        ResourceType::Key
    }

    fn policy_resource(&self, item: &Item) -> String {
        kms_arn(&self.core, &item.region, &item.resource)
    }

    fn require_create<'a>(&'a self, call: &'a Call, _: &'a Item, name: &'a str) -> Pending<'a, ()> {
        Box::pin(async {
            call.require("keyward:CreateKey", &new_key(&self.core, &call.region, name))
        })
    }

    fn restore(&self, restoration: Restoration) -> Pending<'_, ()> {
        Box::pin(self.core.store.write(move |tx| {
            restoration.finish(tx, || put_back(tx, &restoration.item, restoration.name.as_deref()))
        }))
    }

    fn destroy(&self, tx: &Tx<'_>, item: &Item) -> Result<(), StoreError> {
        retained(tx, &item.owner_id)?.destroy(tx)
    }

    fn uses_data_key(&self, _: &Tx<'_>, _: &str) -> Result<bool, StoreError> {
        Ok(false)
    }
}

pub struct Wrappers;

impl KeyOwner for Wrappers {
    fn keys_in_use(&self, tx: &Tx<'_>, _: Timestamp) -> Result<Vec<KeyInUse>, StoreError> {
        let select = "SELECT v.*, k.alias, k.enabled, k.version AS current
            FROM wrapping_keys k JOIN wrapping_key_versions v ON v.key_id = k.id
            WHERE k.enabled = 1 AND (v.version = k.version OR EXISTS
                (SELECT 1 FROM data_keys d WHERE d.key_id = k.id AND d.key_version = v.version))
            ORDER BY k.alias, v.version DESC";
        tx.all(select, &[], |row| {
            let KeyVersion { alias, version, held: Held { device, key }, .. } =
                KeyVersion::read(tx, row)?;
            let is_current = version == row.get::<u32>("current")?;
            let earlier = if is_current { String::new() } else { format!("version {version} of ") };
            Ok(KeyInUse {
                purpose: format!("{earlier}the wrapping key {alias:?}"),
                held: Held { device, key: AnyKey::Wrapping(key) },
                is_essential: is_current && is_agents_own(&alias),
            })
        })
    }

    /// Nothing is noted: a restore moves the data keys of a lost key to a new one.
    fn set_key_lost(&self, _: &Tx<'_>, _: KeyId, _: bool) -> Result<bool, StoreError> {
        Ok(false)
    }

    /// A deleted wrapping key waits only in the bin.
    fn postpone_purges(&self, _: &Tx<'_>, _: Timestamp) -> Result<(), StoreError> {
        Ok(())
    }
}

fn put_back(tx: &Tx<'_>, item: &Item, name: Option<&str>) -> Result<String, Error> {
    let key = retained(tx, &item.owner_id)?;
    let alias = name.map_or(Ok(key.current.alias.as_str()), checked_alias)?;
    // A key without a region is seen from every one.
    let clashes =
        |other: &NamedKey| other.current.alias == alias && !other.region.starts_with(RETAINED);
    if NamedKey::with_alias(tx, &item.region, alias)?.is_some()
        || (item.region.is_empty() && NamedKey::all(tx)?.iter().any(clashes))
    {
        return Err(name_taken(&format!("alias/{alias}")));
    }
    key.move_to(tx, &item.region, alias)?;
    key.set_enabled(tx, item.content()?)?;
    Ok(item.owner_id.clone())
}

fn retained(tx: &Tx<'_>, id: &str) -> Result<NamedKey, StoreError> {
    NamedKey::with_id(tx, id)?.ok_or_else(|| StoreError::corrupt("a retained key has no record"))
}
