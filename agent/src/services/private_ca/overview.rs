//! Every CA of every region, for the operator's commands.

use jiff::Timestamp;
use keyward_device::KeyId;
use keyward_store::{StoreError, Tx};

use super::queries::crls;
use super::wire::Status;
use super::{Authority, authority_arn};
use crate::aws::constraints::Epoch;

replies! {
    pub struct Overview {
        pub arn: String,
        pub name: String,
        pub status: Status,
        pub device: String,
        pub not_before: Option<Epoch>,
        pub not_after: Option<Epoch>,
        pub crl_next_update: Option<Epoch>,
        #[serde(skip)]
        pub key_id: KeyId,
    }
}

impl Overview {
    /// Those in the Recycle Bin count as deleted.
    pub fn all(tx: &Tx<'_>, account: &str, now: Timestamp) -> Result<Vec<Self>, StoreError> {
        let describe = |authority: Authority| {
            let validity = authority.chain.as_ref().map(|chain| chain.certificate().validity);
            Ok(Self {
                arn: authority_arn(account, &authority.region, &authority.id),
                name: authority.name().to_owned(),
                status: authority.status(now),
                not_before: validity.map(|validity| Epoch(validity.not_before)),
                not_after: validity.map(|validity| Epoch(validity.not_after)),
                crl_next_update: crls::first_to_end(tx, &authority.id)?.map(Epoch),
                key_id: authority.key.key.id,
                device: authority.key.device,
            })
        };
        Authority::all(tx)?.into_iter().map(describe).collect()
    }

    pub fn is_in_use(&self) -> bool {
        !matches!(self.status, Status::Deleted | Status::Failed)
    }
}

/// For a restored database. The CA's records and last CRL stay. False if that changes nothing.
pub fn set_key_lost(tx: &Tx<'_>, key: KeyId, is_lost: bool) -> Result<bool, StoreError> {
    Authority::set_key_lost(tx, key, is_lost)
}

/// For a restored database, which cannot know whether a deletion was undone after the backup.
pub fn postpone_purges(tx: &Tx<'_>, until: Timestamp) -> Result<(), StoreError> {
    Authority::postpone_purges(tx, until)
}
