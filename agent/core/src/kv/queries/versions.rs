use keyward_store::{Batch, Row, StoreError, Tx};

use crate::kv::key::{Key, Version};

/// Those before the key's oldest are left out, as by [`find`]: they are being removed.
pub fn all(tx: &Tx<'_>, key: &Key) -> Result<Vec<Version>, StoreError> {
    let select = "SELECT number, created_at, deleted_at, destroyed, length(sealed) AS size
                  FROM kv_versions WHERE key_id = $1 AND number >= $2 ORDER BY number";
    tx.all(select, &[&key.id, &key.metadata.oldest_version], read)
}

/// A version with its sealed data, which is empty if it has none.
pub fn find(tx: &Tx<'_>, key: &Key, number: i64) -> Result<Option<(Version, Vec<u8>)>, StoreError> {
    if number < key.metadata.oldest_version {
        return Ok(None);
    }
    let select =
        "SELECT *, length(sealed) AS size FROM kv_versions WHERE key_id = $1 AND number = $2";
    tx.first(select, &[&key.id, &number], |row| {
        Ok((read(row)?, row.get::<Option<_>>("sealed")?.unwrap_or_default()))
    })
}

pub fn has_data(tx: &Tx<'_>, key: &Key, number: i64) -> Result<bool, StoreError> {
    let select =
        "SELECT 1 FROM kv_versions WHERE key_id = $1 AND number = $2 AND sealed IS NOT NULL";
    tx.exists(select, &[&key.id, &number])
}

/// Whether versions that have been pushed out are still stored.
pub fn any_before_oldest(tx: &Tx<'_>, key: &Key) -> Result<bool, StoreError> {
    let select = "SELECT 1 FROM kv_versions WHERE key_id = $1 AND number < $2 LIMIT 1";
    let oldest = key.metadata.oldest_version;
    Ok(oldest > 1 && tx.exists(select, &[&key.id, &oldest])?)
}

/// Adds a version or changes its times. Data that it already has stays.
pub fn save(
    tx: &Tx<'_>,
    key: &Key,
    version: &Version,
    sealed: Option<Vec<u8>>,
) -> Result<(), StoreError> {
    let upsert = "INSERT INTO kv_versions (key_id, number, created_at, deleted_at, destroyed,
                  sealed) VALUES ($1, $2, $3, $4, 0, $5)
                  ON CONFLICT (key_id, number) DO UPDATE
                  SET deleted_at = $4, sealed = coalesce(kv_versions.sealed, $5)";
    tx.execute(
        upsert,
        &[
            &key.id,
            &version.number,
            &version.created_at.to_string(),
            &version.deleted_at.map(|time| time.to_string()),
            &sealed,
        ],
    )
    .map(drop)
}

/// Only for [`Key::discard_data`].
pub fn erase_data(tx: &Tx<'_>, key: &Key, number: i64) -> Result<(), StoreError> {
    let update = "UPDATE kv_versions SET destroyed = 1, sealed = NULL WHERE key_id = $1
                  AND number = $2 AND destroyed = 0";
    tx.erase(update, &[&key.id, &number]).map(drop)
}

/// The first of the versions before the number `end`.
pub fn batch_before(tx: &Tx<'_>, key: &Key, end: i64) -> Result<Vec<i64>, StoreError> {
    let select =
        "SELECT number FROM kv_versions WHERE key_id = $1 AND number < $2 ORDER BY number LIMIT $3";
    tx.values(select, &[&key.id, &end, &Batch::ROWS])
}

/// Whether they are too many to be removed in one statement.
pub fn are_many(tx: &Tx<'_>, key: &Key) -> Result<bool, StoreError> {
    tx.exists("SELECT 1 FROM kv_versions WHERE key_id = $1 LIMIT 1 OFFSET 1000", &[&key.id])
}

pub fn forget(tx: &Tx<'_>, key: &Key, number: i64) -> Result<(), StoreError> {
    let delete = "DELETE FROM kv_versions WHERE key_id = $1 AND number = $2 AND sealed IS NULL";
    tx.execute(delete, &[&key.id, &number]).map(drop)
}

fn read(row: &Row<'_>) -> Result<Version, StoreError> {
    Ok(Version {
        number: row.get("number")?,
        created_at: row.parse("created_at")?,
        deleted_at: row
            .get::<Option<String>>("deleted_at")?
            .map(|_| row.parse("deleted_at"))
            .transpose()?,
        destroyed: row.get("destroyed")?,
        has_data: row.get::<Option<i64>>("size")?.is_some(),
    })
}
