use std::collections::BTreeSet;

use jiff::Timestamp;
use keyward_pki::certificate::Certificate;
use keyward_pki::crl::Revocation;
use keyward_pki::serial::Serial;
use keyward_pki::template::Template;
use keyward_pki::validity::Validity;
use keyward_store::{Json, Row, StoreError, Tx};

use crate::identity::sessions;

/// A certificate that is on record. Only these queries make one, and only one is ever returned.
pub struct Recorded(Record);

pub struct Record {
    pub serial: Serial,
    pub template: &'static Template,
    pub subject: String,
    pub alternative_names: Vec<String>,
    pub validity: Validity,
    pub issued_at: Timestamp,
    pub requested_by: String,
    pub revocation: Option<Revocation>,
    pub crl_id: Option<String>,
    pub der: Vec<u8>,
}

/// A place in the order of issue: the time, then the serial.
pub type Position = (i64, String);

impl std::ops::Deref for Recorded {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.0
    }
}

impl Record {
    pub fn position(&self) -> Position {
        (self.issued_at.as_millisecond(), self.serial.to_string())
    }
}

pub fn insert(
    tx: &Tx<'_>,
    authority_id: &str,
    record: Record,
    search_names: &BTreeSet<String>,
) -> Result<Recorded, StoreError> {
    let insert = "INSERT INTO certificates
                  (authority_id, serial, template, subject, alternative_names, not_before,
                  not_after, issued_at, requested_by, der, crl_id)
                  VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)";
    let Record {
        serial,
        template,
        subject,
        alternative_names,
        validity,
        issued_at,
        requested_by,
        der,
        crl_id,
        ..
    } = &record;
    let (serial, names) = (serial.to_string(), Json(alternative_names));
    tx.execute(
        insert,
        &[
            &authority_id,
            &serial,
            &template.name,
            subject,
            &names,
            &validity.not_before,
            &validity.not_after,
            issued_at,
            requested_by,
            der,
            crl_id,
        ],
    )?;
    for name in search_names {
        let insert = "INSERT INTO certificate_names (authority_id, name, issued_at, serial)
                      VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
        tx.execute(insert, &[&authority_id, &super::search::index_key(name), issued_at, &serial])?;
    }
    crl_id.iter().try_for_each(|id| super::crls::add_member(tx, id))?;
    Ok(Recorded(record))
}

pub fn find(
    tx: &Tx<'_>,
    authority_id: &str,
    serial: Serial,
) -> Result<Option<Recorded>, StoreError> {
    tx.first(
        "SELECT * FROM certificates WHERE authority_id = $1 AND serial = $2",
        &[&authority_id, &serial.to_string()],
        read,
    )
}

pub fn page(
    tx: &Tx<'_>,
    authority_id: &str,
    after: &Position,
    limit: u32,
) -> Result<Vec<Recorded>, StoreError> {
    let select = "SELECT * FROM certificates WHERE authority_id = $1
                  AND (issued_at, serial) > ($2, $3) ORDER BY issued_at, serial LIMIT $4";
    tx.all(select, &[&authority_id, &after.0, &after.1, &limit], read)
}

pub fn revoke(
    tx: &Tx<'_>,
    authority_id: &str,
    serial: Serial,
    revocation: Revocation,
) -> Result<(), StoreError> {
    let update = "UPDATE certificates SET revoked_at = $3, revocation_reason = $4
                  WHERE authority_id = $1 AND serial = $2";
    tx.execute(
        update,
        &[&authority_id, &serial.to_string(), &revocation.at, &revocation.reason.name()],
    )?;
    tx.execute(
        "INSERT INTO revoked_serials (serial) VALUES ($1) ON CONFLICT DO NOTHING",
        &[&serial.to_string()],
    )?;
    sessions::end_all_of(tx, &serial.to_string())?;
    super::crls::mark_revoked(tx, authority_id, &serial.to_string())
}

pub fn issuer_id(tx: &Tx<'_>, serial: &str) -> Result<Option<String>, StoreError> {
    tx.value(
        "SELECT authority_id FROM certificates WHERE authority_id IN (SELECT id
              FROM authorities) AND serial = $1",
        &[&serial],
    )
}

/// By serial alone, which is random: one certificate can have several valid ECDSA signatures.
pub fn has_revoked(tx: &Tx<'_>, certificate: &Certificate) -> Result<bool, StoreError> {
    is_revoked(tx, &certificate.hex_serial())
}

/// The revoked certificates that had not expired before `since`.
pub fn revoked(
    tx: &Tx<'_>,
    authority_id: &str,
    partition: Option<&str>,
    since: Timestamp,
) -> Result<Vec<(Serial, Revocation)>, StoreError> {
    let select = "SELECT serial, revoked_at, revocation_reason FROM certificates
                  WHERE authority_id = $1 AND revoked_at IS NOT NULL AND not_after >= $2
                  AND (crl_id = $3 OR $3 IS NULL)";
    tx.all(select, &[&authority_id, &since, &partition], |row| {
        Ok((row.parse("serial")?, read_revocation(row)?))
    })
}

pub(super) fn read(row: &Row<'_>) -> Result<Recorded, StoreError> {
    Ok(Recorded(Record {
        serial: row.parse("serial")?,
        template: Template::named(&row.get::<String>("template")?)
            .ok_or_else(|| StoreError::corrupt("an unknown template"))?,
        subject: row.get("subject")?,
        alternative_names: row.get::<Json<_>>("alternative_names")?.0,
        validity: Validity { not_before: row.get("not_before")?, not_after: row.get("not_after")? },
        issued_at: row.get("issued_at")?,
        requested_by: row.get("requested_by")?,
        revocation: row
            .get::<Option<Timestamp>>("revoked_at")?
            .map(|_| read_revocation(row))
            .transpose()?,
        crl_id: row.get("crl_id")?,
        der: row.get("der")?,
    }))
}

fn read_revocation(row: &Row<'_>) -> Result<Revocation, StoreError> {
    Ok(Revocation { at: row.get("revoked_at")?, reason: row.parse("revocation_reason")? })
}

pub fn is_revoked(tx: &Tx<'_>, serial: &str) -> Result<bool, StoreError> {
    tx.exists("SELECT 1 FROM revoked_serials WHERE serial = $1", &[&serial])
}
