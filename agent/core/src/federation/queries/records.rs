use keyward_store::{Json, Row, StoreError, Tx};

use super::Position;
use crate::federation::records::{Content, Record};

impl<C: Content> Record<C> {
    pub fn with_id(tx: &Tx<'_>, region: &str, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM anywhere_records WHERE id = $3 AND region = $1 AND kind = $2",
            &[&region, &C::KIND, &id],
            Self::read,
        )
    }

    pub fn with_alias(tx: &Tx<'_>, region: &str, alias: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM anywhere_records WHERE region = $1 AND kind = $2 AND alias = $3",
            &[&region, &C::KIND, &alias],
            Self::read,
        )
    }

    pub fn with_parent(tx: &Tx<'_>, parent_id: &str) -> Result<Vec<Self>, StoreError> {
        tx.all("SELECT * FROM anywhere_records WHERE parent_id = $1", &[&parent_id], Self::read)
    }

    pub fn enabled_in_every_region(tx: &Tx<'_>) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM anywhere_records WHERE kind = $1 AND enabled = 1",
            &[&C::KIND],
            Self::read,
        )
    }

    pub fn page(
        tx: &Tx<'_>,
        region: &str,
        after: &Position,
        limit: u32,
    ) -> Result<Vec<Self>, StoreError> {
        let select = "SELECT * FROM anywhere_records WHERE region = $1 AND kind = $2
                      AND (created_at, id) > ($3, $4) ORDER BY created_at, id LIMIT $5";
        tx.all(select, &[&region, &C::KIND, &after.0, &after.1, &limit], Self::read)
    }

    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let upsert = "INSERT INTO anywhere_records (id, region, kind, parent_id, name, alias,
                      enabled, tags, content, created_at, updated_at)
                      VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
                      ON CONFLICT (id) DO UPDATE
                      SET name = $5, alias = $6, enabled = $7, tags = $8, content = $9,
                      updated_at = $11";
        let Self {
            id,
            region,
            parent_id,
            name,
            alias,
            enabled,
            tags,
            content,
            created_at,
            updated_at,
        } = self;
        tx.execute(
            upsert,
            &[
                id,
                region,
                &C::KIND,
                parent_id,
                name,
                alias,
                enabled,
                &Json(tags),
                &Json(content),
                created_at,
                updated_at,
            ],
        )
        .map(drop)
    }

    pub fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.execute("DELETE FROM anywhere_records WHERE id = $1", &[&self.id]).map(drop)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            region: row.get("region")?,
            parent_id: row.get("parent_id")?,
            name: row.get("name")?,
            alias: row.get("alias")?,
            enabled: row.get("enabled")?,
            tags: row.get::<Json<_>>("tags")?.0,
            content: row.get::<Json<_>>("content")?.0,
            created_at: row.get("created_at")?,
            updated_at: row.get("updated_at")?,
        })
    }
}
