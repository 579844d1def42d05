use jiff::Timestamp;

use crate::services::private_ca::wire::CrlConfiguration;
use crate::store::{Json, StoreError, Tx};

#[derive(Clone)]
pub struct Schedule {
    pub settings: CrlConfiguration,
    pub revision: i64,
    pub latest: Option<Signed>,
}

/// What is known of a CRL without reading it.
#[derive(Clone, Copy)]
pub struct Signed {
    pub number: i64,
    /// The revision that it shows.
    pub revision: i64,
    pub signed_at: Timestamp,
    pub renew_at: Timestamp,
}

/// From now on the CA has a CRL. Certificates point to it, so it is kept up even if disabled later.
pub fn start(
    tx: &Tx<'_>,
    authority_id: &str,
    settings: &CrlConfiguration,
) -> Result<(), StoreError> {
    let insert = "INSERT INTO crl_schedule (authority_id, settings, revision, signed_revision) VALUES ($1, $2, 0, 0)
                  ON CONFLICT (authority_id) DO UPDATE SET settings = $2";
    tx.execute(insert, &[&authority_id, &Json(settings)]).map(drop)
}

pub fn mark_changed(tx: &Tx<'_>, authority_id: &str) -> Result<(), StoreError> {
    tx.execute(
        "UPDATE crl_schedule SET revision = revision + 1, due_at = 0 WHERE authority_id = $1",
        &[&authority_id],
    )
    .map(drop)
}

pub fn due(tx: &Tx<'_>, now: Timestamp) -> Result<Vec<String>, StoreError> {
    tx.values(
        "SELECT authority_id FROM crl_schedule WHERE due_at <= $1 ORDER BY due_at LIMIT 1000",
        &[&now],
    )
}

pub fn make_all_due(tx: &Tx<'_>) -> Result<(), StoreError> {
    tx.execute("UPDATE crl_schedule SET due_at = 0", &[]).map(drop)
}

/// Does nothing if another change has come since `revision`, since that is due at once.
pub fn set_due(
    tx: &Tx<'_>,
    authority_id: &str,
    revision: i64,
    due_at: Option<Timestamp>,
) -> Result<(), StoreError> {
    tx.execute(
        "UPDATE crl_schedule SET due_at = $3 WHERE authority_id = $1 AND revision = $2",
        &[&authority_id, &revision, &due_at],
    )
    .map(drop)
}

pub fn schedule(tx: &Tx<'_>, authority_id: &str) -> Result<Option<Schedule>, StoreError> {
    let select = "SELECT settings, revision, signed_revision, number, signed_at, renew_at
                  FROM crl_schedule LEFT JOIN crls USING (authority_id) WHERE authority_id = $1";
    tx.first(select, &[&authority_id], |row| {
        let latest = row.get::<Option<i64>>("number")?.map(|number| {
            Ok::<_, StoreError>(Signed {
                number,
                revision: row.get("signed_revision")?,
                signed_at: row.get("signed_at")?,
                renew_at: row.get("renew_at")?,
            })
        });
        Ok(Schedule {
            settings: row.get::<Json<_>>("settings")?.0,
            revision: row.get("revision")?,
            latest: latest.transpose()?,
        })
    })
}

/// The latest CRL, with its number.
pub fn der(tx: &Tx<'_>, authority_id: &str) -> Result<Option<(i64, Vec<u8>)>, StoreError> {
    tx.first("SELECT number, der FROM crls WHERE authority_id = $1", &[&authority_id], |row| {
        Ok((row.get("number")?, row.get("der")?))
    })
}

/// Stores a CRL and makes its publication due. One whose number does not rise is refused.
pub fn save(
    tx: &Tx<'_>,
    authority_id: &str,
    signed: &Signed,
    der: &[u8],
) -> Result<(), StoreError> {
    let upsert = "INSERT INTO crls (authority_id, number, signed_at, renew_at, der) VALUES ($1, $2, $3, $4, $5)
                  ON CONFLICT (authority_id) DO UPDATE
                  SET number = excluded.number, signed_at = excluded.signed_at, renew_at = excluded.renew_at, der = excluded.der
                  WHERE crls.number < excluded.number";
    if tx.execute(
        upsert,
        &[&authority_id, &signed.number, &signed.signed_at, &signed.renew_at, &der],
    )? == 0
    {
        return Err(StoreError::Busy);
    }
    tx.execute(
        "UPDATE crl_schedule SET signed_revision = $2, due_at = 0 WHERE authority_id = $1",
        &[&authority_id, &signed.revision],
    )
    .map(drop)
}
