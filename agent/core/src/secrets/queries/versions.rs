use jiff::Timestamp;
use keyward_base::clock;
use keyward_store::{Row, StoreError, Tx};

use super::order;
use crate::secrets::Secret;

/// A version beyond this many is pruned, once it has no label and is a day old.
pub const KEPT: u32 = 100;

#[derive(Clone)]
pub struct Version {
    pub id: String,
    /// Given by [`add`].
    pub number: i64,
    pub is_binary: bool,
    pub created_at: Timestamp,
    pub accessed_at: Timestamp,
    pub sealed: Vec<u8>,
}

pub fn find(tx: &Tx<'_>, secret: &Secret, id: &str) -> Result<Option<Version>, StoreError> {
    tx.first(
        "SELECT * FROM secret_versions WHERE secret_id = $1 AND id = $2",
        &[&secret.id, &id],
        read,
    )
}

/// Newest first, from before the number `before`.
pub fn page(
    tx: &Tx<'_>,
    secret: &Secret,
    before: i64,
    limit: u32,
) -> Result<Vec<Version>, StoreError> {
    tx.all(
        "SELECT * FROM secret_versions WHERE secret_id = $1 AND number < $2
            ORDER BY number DESC LIMIT $3",
        &[&secret.id, &before, &limit],
        read,
    )
}

/// The ids of the newest versions with their times, newest first.
pub fn newest(
    tx: &Tx<'_>,
    secret: &Secret,
    limit: u32,
) -> Result<Vec<(String, Timestamp)>, StoreError> {
    let select = "SELECT id, created_at FROM secret_versions WHERE secret_id = $1
                  ORDER BY number DESC LIMIT $2";
    tx.all(select, &[&secret.id, &limit], |row| Ok((row.get("id")?, row.get("created_at")?)))
}

/// The versions that have a label and a value, newest first.
pub fn labelled(tx: &Tx<'_>, secret: &Secret) -> Result<Vec<Version>, StoreError> {
    let mut versions: Vec<_> = secret
        .stages
        .by_version()
        .keys()
        .filter_map(|id| find(tx, secret, id).transpose())
        .collect::<Result<_, _>>()?;
    versions.sort_by_key(|version| -version.number);
    Ok(versions)
}

/// Adds the newest version. The caller saves the secret.
pub fn add(
    tx: &Tx<'_>,
    secret: &mut Secret,
    version: &Version,
    now: Timestamp,
) -> Result<(), StoreError> {
    let newest: Option<i64> = tx.value(
        "SELECT number FROM secret_versions WHERE secret_id = $1 ORDER BY number DESC LIMIT 1",
        &[&secret.id],
    )?;
    let number = newest.unwrap_or(0) + 1;
    let insert = "INSERT INTO secret_versions (secret_id, id, number, is_binary, created_at,
                  accessed_at, sealed) VALUES ($1, $2, $3, $4, $5, 0, $6)";
    tx.execute(
        insert,
        &[
            &secret.id,
            &version.id,
            &number,
            &version.is_binary,
            &version.created_at,
            &version.sealed,
        ],
    )?;
    if number > i64::from(KEPT) {
        secret.prune_at = secret.prune_at.or(Some(now));
    }
    Ok(())
}

/// Only for [`Secret::discard_version`].
pub fn erase(tx: &Tx<'_>, secret: &Secret, id: &str) -> Result<(), StoreError> {
    tx.erase("DELETE FROM secret_versions WHERE secret_id = $1 AND id = $2", &[&secret.id, &id])
        .map(drop)
}

/// The unlabelled versions beyond those that are kept.
pub struct Surplus {
    /// The ids of those that are a day old.
    pub old: Vec<String>,
    /// When the first of the others will be.
    pub next_old_at: Option<Timestamp>,
}

pub fn surplus(tx: &Tx<'_>, secret: &Secret, now: Timestamp) -> Result<Surplus, StoreError> {
    let select = "SELECT id, created_at FROM secret_versions
                  WHERE secret_id = $1 AND number <= (
                      SELECT number FROM secret_versions WHERE secret_id = $1
                      ORDER BY number DESC LIMIT 1 OFFSET $2)
                  ORDER BY number LIMIT 1000";
    let beyond = tx.all(select, &[&secret.id, &KEPT], |row| {
        Ok((row.get::<String>("id")?, clock::add(row.get("created_at")?, clock::days(1))))
    })?;
    let (old, young): (Vec<_>, Vec<_>) = beyond
        .into_iter()
        .filter(|(id, _)| secret.stages.labels_of(id).is_none())
        .partition(|(_, old_at)| *old_at <= now);
    Ok(Surplus {
        old: old.into_iter().map(|(id, _)| id).collect(),
        next_old_at: young.into_iter().map(|(_, old_at)| old_at).min(),
    })
}

pub fn note_access(
    tx: &Tx<'_>,
    secret: &mut Secret,
    id: &str,
    day: Timestamp,
    now: Timestamp,
) -> Result<(), StoreError> {
    tx.execute(
        "UPDATE secret_versions SET accessed_at = $3 WHERE secret_id = $1 AND id = $2",
        &[&secret.id, &id, &day],
    )?;
    order::note_move(tx, secret, now)?;
    secret.accessed_at = day;
    secret.save(tx)
}

pub fn read(row: &Row<'_>) -> Result<Version, StoreError> {
    Ok(Version {
        id: row.get("id")?,
        number: row.get("number")?,
        is_binary: row.get("is_binary")?,
        created_at: row.get("created_at")?,
        accessed_at: row.get("accessed_at")?,
        sealed: row.get("sealed")?,
    })
}
