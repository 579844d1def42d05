//! Versions on their way into the Recycle Bin and out of it.

use keyward_store::{StoreError, Tx};

use super::versions;
use super::versions::Version;
use crate::secrets::Secret;

/// Copies one version to the item, or all of them.
pub fn copy_in(
    tx: &Tx<'_>,
    item_id: &str,
    secret: &Secret,
    version_id: Option<&str>,
) -> Result<(), StoreError> {
    let insert = "INSERT INTO bin_secret_versions (item_id, id, number, is_binary, created_at,
                  accessed_at, sealed)
                  SELECT $1, id, number, is_binary, created_at, accessed_at, sealed
                  FROM secret_versions WHERE secret_id = $2 AND id = coalesce($3, id)";
    tx.execute(insert, &[&item_id, &secret.id, &version_id]).map(drop)
}

/// Leaves out a version whose id or place has been taken. Returns how many it copied.
pub fn copy_out(tx: &Tx<'_>, item_id: &str, secret: &Secret) -> Result<usize, StoreError> {
    let insert = "INSERT INTO secret_versions (secret_id, id, number, is_binary, created_at,
                  accessed_at, sealed)
                  SELECT $2, id, number, is_binary, created_at, accessed_at, sealed
                  FROM bin_secret_versions WHERE item_id = $1
                  ON CONFLICT DO NOTHING";
    tx.execute(insert, &[&item_id, &secret.id])
}

pub fn only_version(tx: &Tx<'_>, item_id: &str) -> Result<Option<Version>, StoreError> {
    tx.first("SELECT * FROM bin_secret_versions WHERE item_id = $1", &[&item_id], versions::read)
}
