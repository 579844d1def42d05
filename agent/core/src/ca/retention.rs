//! A CA's way into the Recycle Bin and out of it. Its records and its key stay where they are.

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_device::KeyId;
use keyward_store::{StoreError, Tx};

use super::{Authorities, Authority};
use crate::call::Call;
use crate::keys::joining::signing;
use crate::keys::{KeyInUse, KeyOwner};
use crate::retention::gate::Deletion;
use crate::retention::{Item, ResourceType, Restoration, Retainable, gate};
use crate::{Error, Pending};

/// The one way in which a CA ends, for its own API.
pub(super) fn discard(
    tx: &Tx<'_>,
    authority: &Authority,
    now: Timestamp,
) -> Result<(), StoreError> {
    let thing = Deletion {
        resource_type: ResourceType::CertificateAuthority,
        region: &authority.region,
        name: authority.name().to_owned(),
        version: None,
        resource: format!("certificate-authority/{}", authority.id),
        owner_id: &authority.id,
        data_key_id: None,
        tags: &authority.tags,
        earlier_rules: &[],
    };
    match gate::retain(tx, thing, now, || ())? {
        Some(_) => Authority::set_retained(tx, &authority.id, true),
        None => Authority::purge(tx, &authority.id),
    }
}

impl Retainable for Authorities {
    fn resource_type(&self) -> ResourceType {
        ResourceType::CertificateAuthority
    }

    fn policy_resource(&self, item: &Item) -> String {
        Arn::new(super::SERVICE, &item.region, &self.core.account, &item.resource).to_string()
    }

    /// It cannot be given a name, which `restore` says.
    fn require_create<'a>(&'a self, _: &'a Call, _: &'a Item, _: &'a str) -> Pending<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// It comes back as it was before it was deleted, so not active.
    fn restore(&self, restoration: Restoration) -> Pending<'_, ()> {
        Box::pin(self.core.store.write(move |tx| {
            let Restoration { item, name, now, .. } = &restoration;
            if name.is_some() {
                return Err(Error::invalid(
                    "a CA's name is in its certificate, and cannot be changed",
                ));
            }
            restoration.finish(tx, || put_back(tx, &item.owner_id, *now))
        }))
    }

    fn destroy(&self, tx: &Tx<'_>, item: &Item) -> Result<(), StoreError> {
        Authority::purge(tx, &item.owner_id)
    }

    fn uses_data_key(&self, _: &Tx<'_>, _: &str) -> Result<bool, StoreError> {
        Ok(false)
    }
}

pub struct CaKeys;

impl KeyOwner for CaKeys {
    fn keys_in_use(&self, tx: &Tx<'_>, now: Timestamp) -> Result<Vec<KeyInUse>, StoreError> {
        let in_use = Authority::all(tx)?.into_iter().filter(|ca| ca.status(now).is_in_use());
        Ok(in_use
            .map(|ca| KeyInUse {
                purpose: format!("the key of the CA {:?}", ca.name()),
                held: signing(ca.key),
                is_essential: false,
            })
            .collect())
    }

    /// The CA's records and last CRL stay.
    fn set_key_lost(&self, tx: &Tx<'_>, key: KeyId, is_lost: bool) -> Result<bool, StoreError> {
        Authority::set_key_lost(tx, key, is_lost)
    }

    fn postpone_purges(&self, tx: &Tx<'_>, until: Timestamp) -> Result<(), StoreError> {
        Authority::postpone_purges(tx, until)
    }
}

fn put_back(tx: &Tx<'_>, id: &str, now: Timestamp) -> Result<String, Error> {
    Authority::set_retained(tx, id, false)?;
    let authority = Authority::find(tx, id)?
        .ok_or_else(|| StoreError::corrupt("a retained CA has no record"))?;
    Authority { restorable_until: None, ..authority }.save(tx, now)?;
    Ok(id.to_owned())
}
