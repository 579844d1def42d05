//! A CA's way into the Recycle Bin and out of it. Its records and its key stay where they are.

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};

use super::Authority;
use crate::aws::ApiError;
use crate::services::recycle_bin::ResourceType;
use crate::services::recycle_bin::gate::{self, Doomed};

/// The one way in which a CA ends, for its own API.
pub(super) fn discard(
    tx: &Tx<'_>,
    authority: &Authority,
    now: Timestamp,
) -> Result<(), StoreError> {
    let thing = Doomed {
        resource_type: ResourceType::CertificateAuthority,
        region: &authority.region,
        name: authority.name().to_owned(),
        version: None,
        resource: format!("certificate-authority/{}", authority.id),
        owner_id: &authority.id,
        data_key_id: None,
        tags: &authority.tags,
    };
    match gate::retain(tx, thing, now, || ())? {
        Some(_) => Authority::set_retained(tx, &authority.id, true),
        None => destroy(tx, &authority.id),
    }
}

/// It comes back as it was before it was deleted, so not active.
pub fn put_back(tx: &Tx<'_>, id: &str, now: Timestamp) -> Result<String, ApiError> {
    Authority::set_retained(tx, id, false)?;
    let authority = Authority::find(tx, id)?
        .ok_or_else(|| StoreError::corrupt("a retained CA has no record"))?;
    Authority { restorable_until: None, ..authority }.save(tx, now)?;
    Ok(id.to_owned())
}

pub fn destroy(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
    Authority::purge(tx, id)
}
