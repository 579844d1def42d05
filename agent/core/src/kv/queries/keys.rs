use keyward_store::{Batch, Json, Row, StoreError, Tx};

use crate::kv::{Key, Mount};

impl Key {
    pub fn find(tx: &Tx<'_>, mount: &Mount, path: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM kv_keys WHERE mount_id = $1 AND path = $2",
            &[&mount.id, &path],
            Self::read,
        )
    }

    /// Unless it is being removed.
    pub fn with_id(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        let select = "SELECT k.* FROM kv_keys k JOIN kv_mounts m ON m.id = k.mount_id
            WHERE k.id = $1 AND m.removal IS NULL";
        tx.first(select, &[&id], Self::read)
    }

    pub fn batch_in(tx: &Tx<'_>, mount_id: &str, after: &str) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM kv_keys WHERE mount_id = $1 AND path > $2 ORDER BY path LIMIT $3",
            &[&mount_id, &after, &Batch::ROWS],
            Self::read,
        )
    }

    /// The names in `folder` that sort after `after`; a subfolder's ends with a slash.
    ///
    /// It jumps over each subfolder, so the time does not depend on how much lies below.
    pub fn children(
        tx: &Tx<'_>,
        mount: &Mount,
        folder: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<String>, StoreError> {
        let (mut names, mut from) = (Vec::new(), format!("{folder}{after}"));
        while names.len() < limit {
            let path: Option<String> = tx.value(
                "SELECT path FROM kv_keys WHERE mount_id = $1 AND path >= $2 ORDER BY path LIMIT 1",
                &[&mount.id, &from],
            )?;
            let Some(name) = path
                .as_deref()
                .and_then(|path| path.strip_prefix(folder)?.split_inclusive('/').next())
            else {
                break;
            };
            // "0" follows "/", and no path holds a character below the space.
            from = name.strip_suffix('/').map_or_else(
                || format!("{folder}{name} "),
                |subfolder| format!("{folder}{subfolder}0"),
            );
            if name > after {
                names.push(name.to_owned());
            }
        }
        Ok(names)
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert = "INSERT INTO kv_keys (id, mount_id, path, data_key_id, metadata, is_import)
                      VALUES ($1, $2, $3, $4, $5, 0)";
        tx.execute(
            insert,
            &[&self.id, &self.mount_id, &self.path, &self.data_key_id, &Json(&self.metadata)],
        )
        .map(drop)
    }

    /// Saves a change that was made here, after which no import may overwrite the key.
    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        self.update(tx, false)
    }

    pub fn save_imported(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        self.update(tx, true)
    }

    /// Only for [`Key::discard`].
    pub fn erase(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.erase("DELETE FROM kv_keys WHERE id = $1", &[&self.id]).map(drop)
    }

    fn update(&self, tx: &Tx<'_>, is_import: bool) -> Result<(), StoreError> {
        tx.execute(
            "UPDATE kv_keys SET metadata = $2, is_import = $3 WHERE id = $1",
            &[&self.id, &Json(&self.metadata), &is_import],
        )
        .map(drop)
    }

    pub fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            mount_id: row.get("mount_id")?,
            path: row.get("path")?,
            data_key_id: row.get("data_key_id")?,
            metadata: row.get::<Json<_>>("metadata")?.0,
            is_import: row.get("is_import")?,
        })
    }
}
