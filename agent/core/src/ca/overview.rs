//! Every CA of every region, for the operator's commands.

use jiff::Timestamp;
use keyward_device::KeyId;
use keyward_store::{StoreError, Tx};

use super::queries::crls;
use super::{Authority, authority_arn};
use crate::ca::Status;

pub struct Overview {
    pub id: String,
    pub arn: String,
    pub name: String,
    pub status: Status,
    pub device: String,
    pub not_before: Option<Timestamp>,
    pub not_after: Option<Timestamp>,
    pub crl_next_update: Option<Timestamp>,
    pub key_id: KeyId,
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
                not_before: validity.map(|validity| validity.not_before),
                not_after: validity.map(|validity| validity.not_after),
                crl_next_update: crls::first_to_end(tx, &authority.id)?,
                key_id: authority.key.key.id,
                device: authority.key.device,
                id: authority.id,
            })
        };
        Authority::all(tx)?.into_iter().map(describe).collect()
    }
}
