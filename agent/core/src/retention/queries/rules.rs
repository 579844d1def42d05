use keyward_store::{Json, Row, StoreError, Tx};

use crate::retention::ResourceType;
use crate::retention::rule::Rule;

impl Rule {
    pub(crate) fn find(tx: &Tx<'_>, region: &str, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM bin_rules WHERE id = $2 AND region = $1",
            &[&region, &id],
            Self::read,
        )
    }

    /// An empty region stands for all.
    pub(crate) fn of_type(
        tx: &Tx<'_>,
        resource_type: ResourceType,
        region: &str,
    ) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM bin_rules WHERE resource_type = $1 AND $2 IN (region, '')
                ORDER BY created_at, id",
            &[&resource_type.name(), &region],
            Self::read,
        )
    }

    pub(crate) fn count(tx: &Tx<'_>, region: &str) -> Result<i64, StoreError> {
        Ok(tx.value("SELECT count(*) FROM bin_rules WHERE region = $1", &[&region])?.unwrap_or(0))
    }

    pub(crate) fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let upsert = "INSERT INTO bin_rules (id, region, resource_type, terms, tags, created_at)
                      VALUES ($1, $2, $3, $4, $5, $6)
                      ON CONFLICT (id) DO UPDATE SET terms = $4, tags = $5";
        tx.execute(
            upsert,
            &[
                &self.id,
                &self.region,
                &self.resource_type.name(),
                &Json(&self.terms),
                &Json(&self.tags),
                &self.created_at,
            ],
        )
        .map(drop)
    }

    pub(crate) fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.execute("DELETE FROM bin_rules WHERE id = $1", &[&self.id]).map(drop)
    }

    pub(in crate::retention) fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            region: row.get("region")?,
            resource_type: row.parse("resource_type")?,
            terms: row.get::<Json<_>>("terms")?.0,
            tags: row.get::<Json<_>>("tags")?.0,
            created_at: row.get("created_at")?,
        })
    }
}
