//! Versions on their way into the Recycle Bin and out of it.

use keyward_store::{StoreError, Tx};

use crate::kv::Key;

/// Copies one version to the item, or all of them.
pub fn copy_in(
    tx: &Tx<'_>,
    item_id: &str,
    key: &Key,
    number: Option<i64>,
) -> Result<(), StoreError> {
    let insert = "INSERT INTO bin_kv_versions (item_id, number, created_at, deleted_at,
                  destroyed, sealed)
                  SELECT $1, number, created_at, deleted_at, destroyed, sealed FROM kv_versions
                  WHERE key_id = $2 AND number = coalesce($3, number)";
    tx.execute(insert, &[&item_id, &key.id, &number]).map(drop)
}

pub fn copy_out(tx: &Tx<'_>, item_id: &str, key: &Key) -> Result<(), StoreError> {
    let upsert = "INSERT INTO kv_versions (key_id, number, created_at, deleted_at, destroyed,
                  sealed)
                  SELECT $2, number, created_at, deleted_at, destroyed, sealed
                  FROM bin_kv_versions WHERE item_id = $1
                  ON CONFLICT (key_id, number) DO UPDATE
                  SET deleted_at = excluded.deleted_at, destroyed = excluded.destroyed, sealed =
                  excluded.sealed";
    tx.execute(upsert, &[&item_id, &key.id]).map(drop)
}

/// Its number and its sealed data.
pub fn only_version(tx: &Tx<'_>, item_id: &str) -> Result<Option<(i64, Vec<u8>)>, StoreError> {
    tx.first("SELECT number, sealed FROM bin_kv_versions WHERE item_id = $1", &[&item_id], |row| {
        Ok((row.get("number")?, row.get("sealed")?))
    })
}
