use keyward_store::{Json, Row, StoreError, Tx};

use crate::kv::Mount;

impl Mount {
    pub fn all(tx: &Tx<'_>) -> Result<Vec<Self>, StoreError> {
        tx.all("SELECT * FROM kv_mounts WHERE removal IS NULL ORDER BY path", &[], Self::read)
    }

    pub fn with_id(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM kv_mounts WHERE id = $1 AND removal IS NULL", &[&id], Self::read)
    }

    /// No mount lies inside another, so only the one that sorts just before the path can hold it.
    pub fn containing(tx: &Tx<'_>, path: &str) -> Result<Option<Self>, StoreError> {
        let folder = format!("{path}/");
        let before = tx.first(
            "SELECT * FROM kv_mounts WHERE path <= $1 AND removal IS NULL ORDER BY path DESC LIMIT 1",
            &[&folder],
            Self::read,
        )?;
        Ok(before.filter(|mount| folder.starts_with(&mount.path)))
    }

    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let upsert = "INSERT INTO kv_mounts (id, path, options, settings) VALUES ($1, $2, $3, $4)
                      ON CONFLICT (id) DO UPDATE SET options = $3, settings = $4";
        tx.execute(upsert, &[&self.id, &self.path, &Json(&self.options), &Json(&self.settings)])
            .map(drop)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            path: row.get("path")?,
            options: row.get::<Json<_>>("options")?.0,
            settings: row.get::<Json<_>>("settings")?.0,
        })
    }
}
