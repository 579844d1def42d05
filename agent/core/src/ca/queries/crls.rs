use jiff::Timestamp;
use keyward_store::{Json, StoreError, Tx};

use crate::ca::CrlSettings;

/// With all of them revoked, a partition stays under 1 MB.
const PARTITION_SIZE: i64 = 18_000;

#[derive(Clone)]
pub struct Schedule {
    pub id: String,
    pub authority_id: String,
    /// Set for a partition.
    pub url: Option<String>,
    pub settings: CrlSettings,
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
pub fn start(tx: &Tx<'_>, authority_id: &str, settings: &CrlSettings) -> Result<(), StoreError> {
    let insert = "INSERT INTO crl_schedule (id, authority_id, members, settings, revision,
                  signed_revision) VALUES ($1, $1, 0, $2, 0, 0)
                  ON CONFLICT (id) DO UPDATE SET settings = $2";
    tx.execute(insert, &[&authority_id, &Json(settings)]).map(drop)
}

pub fn mark_changed(tx: &Tx<'_>, authority_id: &str) -> Result<(), StoreError> {
    tx.execute(
        "UPDATE crl_schedule SET revision = revision + 1, due_at = 0 WHERE authority_id = $1",
        &[&authority_id],
    )
    .map(drop)
}

/// The complete CRL, and the certificate's partition.
pub fn mark_revoked(tx: &Tx<'_>, authority_id: &str, serial: &str) -> Result<(), StoreError> {
    let update = "UPDATE crl_schedule SET revision = revision + 1, due_at = 0
                  WHERE id IN ($1, (SELECT crl_id FROM certificates WHERE authority_id = $1
                  AND serial = $2))";
    tx.execute(update, &[&authority_id, &serial]).map(drop)
}

/// A partition with these settings and room for more, whose URL starts with `folder`.
pub fn open_partition(
    tx: &Tx<'_>,
    authority_id: &str,
    settings: &CrlSettings,
    folder: &str,
) -> Result<Option<String>, StoreError> {
    let select = "SELECT id FROM crl_schedule WHERE authority_id = $1 AND members < $2
                  AND settings = $3 AND url = $4 || id || '.crl'";
    tx.value(select, &[&authority_id, &PARTITION_SIZE, &Json(settings), &folder])
}

pub fn start_partition(
    tx: &Tx<'_>,
    authority_id: &str,
    settings: &CrlSettings,
    folder: &str,
) -> Result<String, StoreError> {
    let insert = "INSERT INTO crl_schedule (id, authority_id, url, members, settings, revision,
                  signed_revision, due_at)
                  VALUES ($1, $2, $3 || $1 || '.crl', 0, $4, 1, 0, 0)";
    let id = keyward_base::random::uuid();
    tx.execute(insert, &[&id, &authority_id, &folder, &Json(settings)]).map(|_| id)
}

pub fn add_member(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
    tx.execute("UPDATE crl_schedule SET members = members + 1 WHERE id = $1", &[&id]).map(drop)
}

pub fn due(tx: &Tx<'_>, now: Timestamp) -> Result<Vec<String>, StoreError> {
    tx.values("SELECT id FROM crl_schedule WHERE due_at <= $1 ORDER BY due_at LIMIT 1000", &[&now])
}

pub fn make_all_due(tx: &Tx<'_>) -> Result<(), StoreError> {
    tx.execute("UPDATE crl_schedule SET due_at = 0", &[]).map(drop)
}

/// Does nothing if another change has come since `revision`, since that is due at once.
pub fn set_due(
    tx: &Tx<'_>,
    id: &str,
    revision: i64,
    due_at: Option<Timestamp>,
) -> Result<(), StoreError> {
    tx.execute(
        "UPDATE crl_schedule SET due_at = $3 WHERE id = $1 AND revision = $2",
        &[&id, &revision, &due_at],
    )
    .map(drop)
}

pub fn schedule(tx: &Tx<'_>, id: &str) -> Result<Option<Schedule>, StoreError> {
    let select =
        "SELECT authority_id, url, settings, revision, signed_revision, number, signed_at, renew_at
                  FROM crl_schedule LEFT JOIN crls USING (id) WHERE id = $1";
    tx.first(select, &[&id], |row| {
        let latest = row.get::<Option<i64>>("number")?.map(|number| {
            Ok::<_, StoreError>(Signed {
                number,
                revision: row.get("signed_revision")?,
                signed_at: row.get("signed_at")?,
                renew_at: row.get("renew_at")?,
            })
        });
        Ok(Schedule {
            id: id.to_owned(),
            authority_id: row.get("authority_id")?,
            url: row.get("url")?,
            settings: row.get::<Json<_>>("settings")?.0,
            revision: row.get("revision")?,
            latest: latest.transpose()?,
        })
    })
}

/// The earliest nextUpdate of a CA's CRLs. Each is renewed halfway there.
pub fn first_to_end(tx: &Tx<'_>, authority_id: &str) -> Result<Option<Timestamp>, StoreError> {
    let select = "SELECT min(2 * renew_at - signed_at) FROM crl_schedule JOIN crls USING (id)
                  WHERE authority_id = $1";
    tx.value(select, &[&authority_id]).map(Option::flatten)
}

/// The latest CRL, with its number.
pub fn der(tx: &Tx<'_>, id: &str) -> Result<Option<(i64, Vec<u8>)>, StoreError> {
    tx.first("SELECT number, der FROM crls WHERE id = $1", &[&id], |row| {
        Ok((row.get("number")?, row.get("der")?))
    })
}

/// Stores a CRL and makes its publication due. False if `replaces` is no longer the latest number.
pub fn save(
    tx: &Tx<'_>,
    id: &str,
    replaces: Option<i64>,
    signed: &Signed,
    der: &[u8],
) -> Result<bool, StoreError> {
    // Other writes wait for this one. With the old list gone first, SQLite reuses its pages; an
    // update would write twice as many.
    let delete = "DELETE FROM crls WHERE id = $1 AND number = $2 AND number < $3";
    tx.execute(delete, &[&id, &replaces, &signed.number])?;
    let insert =
        "INSERT INTO crls (id, number, signed_at, renew_at, der) VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT DO NOTHING";
    if tx.execute(insert, &[&id, &signed.number, &signed.signed_at, &signed.renew_at, &der])? == 0 {
        return Ok(false);
    }
    tx.execute(
        "UPDATE crl_schedule SET signed_revision = $2, due_at = 0 WHERE id = $1",
        &[&id, &signed.revision],
    )
    .map(|_| true)
}
