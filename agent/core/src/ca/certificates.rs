//! Reading and revoking what a CA has issued.

use jiff::Timestamp;
use keyward_base::named_enum;
use keyward_pki::crl::{Revocation, RevocationReason};
use keyward_pki::serial::{Serial, SerialError};
use keyward_store::Tx;

use super::errors::invalid_request;
use super::queries::certificates::Recorded;
use super::queries::search::Filter;
use super::queries::{certificates, search};
use super::{Authorities, Issued, OnCa, Position, Record};
use crate::{Error, ErrorKind};

named_enum! {
    pub enum CertificateStatus {
        Valid = "VALID",
        Revoked = "REVOKED",
        Expired = "EXPIRED",
        NotYetValid = "NOT_YET_VALID",
    }
}

impl Authorities {
    /// `serial` is `None` if the request names no certificate that this CA could have issued.
    pub async fn certificate(&self, ca: OnCa<'_>, serial: Option<Serial>) -> Result<Issued, Error> {
        ca.require_not_deleted()?;
        let (serial, id) = (serial.ok_or_else(no_such_certificate)?, ca.id.clone());
        ca.call().trail.note("serial", serial);
        let found = self.core.store.look_up(move |tx| certificates::find(tx, &id, serial)).await?;
        // A salvage may have saved only its revocation.
        let found = found.filter(|record| !record.der.is_empty());
        Ok(Issued { record: found.ok_or_else(no_such_certificate)?, authority: ca.into_inner() })
    }

    /// Commits the revocation and returns. The CRL follows in the background, or on its next fetch.
    pub async fn revoke(
        &self,
        ca: OnCa<'_>,
        serial: &str,
        reason: RevocationReason,
    ) -> Result<(), Error> {
        let revocation = Revocation { at: ca.call().now, reason };
        ca.require_serving(revocation.at, "revoke certificates")?;
        let serial = serial.parse().map_err(|error| match error {
            SerialError::NotHex => invalid_request(format!("CertificateSerial: {error}")),
            SerialError::TooLong => no_such_certificate(),
        })?;
        self.change(&ca, move |tx, authority| {
            authority.require_serving(revocation.at, "revoke certificates")?;
            let record = certificates::find(tx, &authority.id, serial)?;
            check_is_revocable(&record.ok_or_else(no_such_certificate)?, revocation.at)?;
            Ok(certificates::revoke(tx, &authority.id, serial, revocation)?)
        })
        .await?;
        self.crls.changed.notify_one();
        Ok(())
    }

    /// Each with its position, from which a later search can go on.
    pub async fn search(
        &self,
        ca: &OnCa<'_>,
        filter: Filter,
        after: Position,
        limit: u32,
    ) -> Result<Vec<(Recorded, Position)>, Error> {
        let id = ca.id.clone();
        let search = move |tx: &Tx<'_>| match filter.serial {
            Some(serial) => {
                Ok(Vec::from_iter(certificates::find(tx, &id, serial)?.zip(Some(after))))
            }
            None => Ok(search::page(tx, &id, &filter, &after, limit)?),
        };
        self.core.store.read(search).await
    }
}

impl Record {
    pub fn status(&self, now: Timestamp) -> CertificateStatus {
        match self.revocation {
            Some(_) => CertificateStatus::Revoked,
            None if now > self.validity.not_after => CertificateStatus::Expired,
            None if now < self.validity.not_before => CertificateStatus::NotYetValid,
            None => CertificateStatus::Valid,
        }
    }
}

/// Whatever state the CA is in, since sessions go by the record. Then notify `crls.changed`.
pub(crate) fn revoke_if_valid(
    tx: &Tx<'_>,
    ca_arn: &str,
    serial: Serial,
    revocation: Revocation,
) -> Result<(), Error> {
    let id = super::authority_id(ca_arn)?;
    match certificates::find(tx, id, serial)?.filter(|record| record.revocation.is_none()) {
        Some(_) => Ok(certificates::revoke(tx, id, serial, revocation)?),
        None => Ok(()),
    }
}

fn check_is_revocable(record: &Recorded, now: Timestamp) -> Result<(), Error> {
    if record.template.is_root() {
        // Terraform matches this text.
        return Err(invalid_request("Self-signed certificate can not be revoked"));
    }
    if let Some(earlier) = record.revocation {
        return Err(Error::new(
            ErrorKind::AlreadyRevoked,
            format!("the certificate was already revoked at {:.0}", earlier.at),
        ));
    }
    if record.validity.not_after < now {
        return Err(invalid_request(format!(
            "the certificate expired at {}, and an expired one cannot be revoked",
            record.validity.not_after
        )));
    }
    Ok(())
}

fn no_such_certificate() -> Error {
    Error::not_found("this certificate authority has issued no certificate with that serial number")
}
