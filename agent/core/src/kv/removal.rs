//! Removing a mount, a key with very many versions, or many old versions, in batches.
//!
//! Until they are done, what remains is in a mount that has a `removal`, which no path leads to.

use jiff::Timestamp;
use keyward_base::random;
use keyward_store::{Batch, Json, StoreError, Tx};
use serde::{Deserialize, Serialize};

use super::queries::versions;
use super::{Key, Mount};
use crate::jobs::backlog::Backlog;
use crate::retention::{ResourceType, Rule};

/// The circumstances of a deletion, which the bin's gate goes by.
#[derive(Serialize, Deserialize)]
pub(crate) struct Removal {
    pub mount: Mount,
    pub at: Timestamp,
    /// Those of that time, so that deleting a rule afterwards takes nothing from it.
    pub rules: Vec<Rule>,
    /// The last path that is gone. On PostgreSQL, a scan from the start would pass every dead row.
    #[serde(default)]
    done_through: String,
}

pub(crate) const REMOVALS: Backlog = Backlog {
    pending: "SELECT 1 FROM kv_mounts WHERE removal IS NOT NULL LIMIT 1",
    step: |tx, _| {
        let select = "SELECT id, removal FROM kv_mounts WHERE removal IS NOT NULL LIMIT 1";
        let found = tx.first(select, &[], |row| {
            Ok((row.get::<String>("id")?, row.get::<Json<Removal>>("removal")?.0))
        })?;
        found.map_or(Ok(()), |(id, removal)| removal.go_on(tx, &id))
    },
};

pub(crate) const PRUNINGS: Backlog = Backlog {
    pending: "SELECT 1 FROM kv_keys WHERE pruning IS NOT NULL LIMIT 1",
    step: |tx, _| {
        let select = "SELECT * FROM kv_keys WHERE pruning IS NOT NULL LIMIT 1";
        let found = tx.first(select, &[], |row| {
            Ok((Key::read(row)?, row.get::<Json<Removal>>("pruning")?.0))
        })?;
        if let Some((key, removal)) = found
            && key.discard_before(tx, &removal, key.metadata.oldest_version)?
        {
            tx.execute("UPDATE kv_keys SET pruning = NULL WHERE id = $1", &[&key.id])?;
        }
        Ok(())
    },
};

impl Removal {
    /// For one that ends in this transaction.
    pub fn at_once(mount: &Mount, at: Timestamp) -> Self {
        Self { mount: mount.clone(), at, rules: Vec::new(), done_through: String::new() }
    }

    pub fn remove_mount(self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let id = self.mount.id.clone();
        self.begin(tx, &id)
    }

    /// Removes the versions before the key's oldest.
    pub fn prune(mut self, tx: &Tx<'_>, key: &Key) -> Result<(), StoreError> {
        if !key.discard_before(tx, &self, key.metadata.oldest_version)? {
            self.rules = Rule::of_type(tx, ResourceType::KvSecret, "")?;
            let earlier = tx.value::<Json<Self>>(
                "SELECT pruning FROM kv_keys WHERE id = $1 AND pruning IS NOT NULL",
                &[&key.id],
            )?;
            let mut earlier = earlier.map_or(Vec::new(), |earlier| earlier.0.rules);
            earlier.retain(|old| self.rules.iter().all(|rule| rule.id != old.id));
            self.rules.extend(earlier);
            tx.execute("UPDATE kv_keys SET pruning = $2 WHERE id = $1", &[&key.id, &Json(&self)])?;
        }
        Ok(())
    }

    /// Returns whether it has left a backlog.
    pub fn remove_key(self, tx: &Tx<'_>, key: &Key) -> Result<bool, StoreError> {
        if first_part(tx, key)?.is_none() {
            return key.discard(tx, &self).map(|()| false);
        }
        let id = random::uuid();
        Mount { id: id.clone(), path: id.clone(), ..self.mount.clone() }.save(tx)?;
        tx.execute("UPDATE kv_keys SET mount_id = $2 WHERE id = $1", &[&key.id, &id])?;
        self.begin(tx, &id).map(|()| true)
    }

    fn begin(mut self, tx: &Tx<'_>, mount_id: &str) -> Result<(), StoreError> {
        self.rules = Rule::of_type(tx, ResourceType::KvSecret, "")?;
        let update =
            "UPDATE kv_mounts SET path = id, removal = $2 WHERE id = $1 AND removal IS NULL";
        tx.execute(update, &[&mount_id, &Json(&self)]).map(drop)
    }

    fn go_on(mut self, tx: &Tx<'_>, mount_id: &str) -> Result<(), StoreError> {
        let (keys, mut batch) = (Key::batch_in(tx, mount_id, &self.done_through)?, Batch::start());
        if keys.is_empty() {
            return tx.execute("DELETE FROM kv_mounts WHERE id = $1", &[&mount_id]).map(drop);
        }
        for key in keys.into_iter().take_while(|_| batch.admits_step()) {
            if let Some(end) = first_part(tx, &key)? {
                key.discard_before(tx, &self, end)?;
                break;
            }
            key.discard(tx, &self)?;
            self.done_through = key.path;
        }
        tx.execute("UPDATE kv_mounts SET removal = $2 WHERE id = $1", &[&mount_id, &Json(&self)])
            .map(drop)
    }
}

/// The number before which versions must go, one by one, until the key can go as a whole.
fn first_part(tx: &Tx<'_>, key: &Key) -> Result<Option<i64>, StoreError> {
    if versions::any_before_oldest(tx, key)? {
        return Ok(Some(key.metadata.oldest_version));
    }
    Ok(versions::are_many(tx, key)?.then_some(i64::MAX))
}
