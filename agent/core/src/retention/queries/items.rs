use jiff::Timestamp;
use keyward_store::{Row, StoreError, Tx};

use crate::retention::{Item, ResourceType};

impl Item {
    pub(crate) fn find(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM bin_items WHERE id = $1", &[&id], Self::read)
    }

    /// The item that holds all of a secret or key, rather than one version.
    pub(crate) fn whole_id(tx: &Tx<'_>, owner_id: &str) -> Result<Option<String>, StoreError> {
        tx.value("SELECT id FROM bin_items WHERE owner_id = $1 AND version IS NULL", &[&owner_id])
    }

    pub(crate) fn page(
        tx: &Tx<'_>,
        region: &str,
        resource_type: Option<ResourceType>,
        now: Timestamp,
        after: &(i64, String),
        limit: u32,
    ) -> Result<Vec<Self>, StoreError> {
        let select = "SELECT * FROM bin_items WHERE region IN ($1, '')
                      AND kind = coalesce($2, kind) AND expires_at > $3
                      AND (deleted_at, id) > ($4, $5)
                      ORDER BY deleted_at, id LIMIT $6";
        tx.all(
            select,
            &[&region, &resource_type.map(ResourceType::name), &now, &after.0, &after.1, &limit],
            Self::read,
        )
    }

    pub(crate) fn expired(tx: &Tx<'_>, now: Timestamp) -> Result<Vec<Self>, StoreError> {
        tx.all("SELECT * FROM bin_items WHERE expires_at <= $1 LIMIT 1000", &[&now], Self::read)
    }

    pub(crate) fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert = "INSERT INTO bin_items (id, region, kind, name, version, resource, owner_id,
                      data_key_id, content, rule_id, deleted_at, expires_at, locked_until)
                      VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)";
        let Self {
            id,
            region,
            resource_type,
            name,
            version,
            resource,
            owner_id,
            data_key_id,
            content,
            rule_id,
            deleted_at,
            expires_at,
            locked_until,
        } = self;
        #[rustfmt::skip]
        tx.execute(insert, &[
            id, region, &resource_type.name(), name, version, resource, owner_id, data_key_id,
            content, rule_id, deleted_at, expires_at, locked_until,
        ])?;
        Ok(())
    }

    /// For a restored database, which cannot know whether a CA or key came back after the backup.
    pub(crate) fn keep_keys_until(tx: &Tx<'_>, until: Timestamp) -> Result<(), StoreError> {
        tx.execute(
            "UPDATE bin_items SET expires_at = $1 WHERE expires_at < $1 AND data_key_id IS NULL",
            &[&until],
        )
        .map(drop)
    }

    pub(in crate::retention) fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.erase("DELETE FROM bin_items WHERE id = $1", &[&self.id]).map(drop)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            region: row.get("region")?,
            resource_type: row.parse("kind")?,
            name: row.get("name")?,
            version: row.get("version")?,
            resource: row.get("resource")?,
            owner_id: row.get("owner_id")?,
            data_key_id: row.get("data_key_id")?,
            content: row.get("content")?,
            rule_id: row.get("rule_id")?,
            deleted_at: row.get("deleted_at")?,
            expires_at: row.get("expires_at")?,
            locked_until: row.get("locked_until")?,
        })
    }
}

pub fn holds_data_key(tx: &Tx<'_>, id: &str) -> Result<bool, StoreError> {
    let select = "SELECT 1 FROM bin_items WHERE data_key_id = $1 LIMIT 1";
    Ok(tx.value::<i64>(select, &[&id])?.is_some())
}

pub fn keep_locked(tx: &Tx<'_>, owner_id: &str, until: Timestamp) -> Result<(), StoreError> {
    let upsert = "INSERT INTO bin_promises (owner_id, locked_until) VALUES ($1, $2)
                  ON CONFLICT (owner_id) DO UPDATE SET locked_until = $2
                  WHERE bin_promises.locked_until < $2";
    tx.execute(upsert, &[&owner_id, &until]).map(drop)
}

pub fn locked_until(
    tx: &Tx<'_>,
    owner_id: &str,
    now: Timestamp,
) -> Result<Option<Timestamp>, StoreError> {
    tx.value(
        "SELECT locked_until FROM bin_promises WHERE owner_id = $1 AND locked_until > $2",
        &[&owner_id, &now],
    )
}
