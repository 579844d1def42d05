//! A wrapping key's way into the Recycle Bin and out of it. It stays in its device meanwhile.

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};

use super::keys::checked_alias;
use crate::aws::ApiError;
use crate::keys::envelope::NamedKey;
use crate::services::recycle_bin::gate::{self, Doomed};
use crate::services::recycle_bin::{Item, ResourceType, name_taken};

/// With its id, a retained key's region.
const RETAINED: &str = "bin/";

/// The one way in which a wrapping key ends, for its own API.
pub(super) fn discard(tx: &Tx<'_>, key: &NamedKey, now: Timestamp) -> Result<(), StoreError> {
    let (id, alias) = (&key.current.key_id, &key.current.alias);
    let thing = Doomed {
        resource_type: ResourceType::Key,
        region: &key.region,
        name: format!("alias/{alias}"),
        version: None,
        resource: format!("key/{id}"),
        owner_id: id,
        data_key_id: None,
        tags: &key.tags,
    };
    match gate::retain(tx, thing, now, || key.current.enabled)? {
        Some(_) => key
            .move_to(tx, &format!("{RETAINED}{id}"), alias)
            .and_then(|()| key.set_enabled(tx, false)),
        None => key.destroy(tx),
    }
}

pub fn put_back(tx: &Tx<'_>, item: &Item, name: Option<&str>) -> Result<String, ApiError> {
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

pub fn destroy(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
    retained(tx, id)?.destroy(tx)
}

fn retained(tx: &Tx<'_>, id: &str) -> Result<NamedKey, StoreError> {
    NamedKey::with_id(tx, id)?.ok_or_else(|| StoreError::corrupt("a retained key has no record"))
}
