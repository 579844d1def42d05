use jiff::Timestamp;
use keyward_store::{Json, Row, StoreError, Tx};

use super::{order, replicas};
use crate::identity::roles::stored_policy;
use crate::identity::sessions;
use crate::policy::{Policy, PolicyKind};
use crate::secrets::Secret;
use crate::secrets::rotation::Rotation;

impl Secret {
    pub fn with_id(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM secrets WHERE id = $1", &[&id], Self::read)
    }

    pub fn named(tx: &Tx<'_>, region: &str, name: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM secrets WHERE region = $1 AND name = $2",
            &[&region, &name],
            Self::read,
        )
    }

    pub fn due_for_purge(tx: &Tx<'_>, now: Timestamp) -> Result<Vec<Self>, StoreError> {
        tx.all("SELECT * FROM secrets WHERE purge_at <= $1 LIMIT 1000", &[&now], Self::read)
    }

    pub fn due_for_pruning(tx: &Tx<'_>, now: Timestamp) -> Result<Vec<Self>, StoreError> {
        tx.all("SELECT * FROM secrets WHERE prune_at <= $1 LIMIT 1000", &[&now], Self::read)
    }

    pub fn due_for_rotation(
        tx: &Tx<'_>,
        now: Timestamp,
        limit: u32,
    ) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM secrets WHERE rotation_due_at <= $1 ORDER BY rotation_due_at LIMIT $2",
            &[&now, &limit],
            Self::read,
        )
    }

    pub fn rotation_deadlines(tx: &Tx<'_>) -> Result<Vec<Timestamp>, StoreError> {
        let read = |row: &Row<'_>| Ok(row.get::<Json<Rotation>>("rotation")?.0.deadline());
        Ok(tx
            .all("SELECT rotation FROM secrets WHERE rotation_due_at IS NOT NULL", &[], read)?
            .into_iter()
            .flatten()
            .collect())
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert = "INSERT INTO secrets (id, region, name, suffix, data_key_id, tags, stages,
                      revision, created_at, changed_at, accessed_at, creation_token)
                      VALUES ($1, $2, $3, $4, $5, '{}', '{}', 0, $6, $6, 0, $7)";
        tx.execute(
            insert,
            &[
                &self.id,
                &self.region,
                &self.name,
                &self.suffix,
                &self.data_key_id,
                &self.created_at,
                &self.creation_token,
            ],
        )?;
        self.save(tx)
    }

    /// Saves a change that users can see, and that replicas must receive.
    pub fn save_change(&mut self, tx: &Tx<'_>, now: Timestamp) -> Result<(), StoreError> {
        order::note_move(tx, self, now)?;
        self.changed_at = now;
        self.revision += 1;
        replicas::mark_changed(tx, &self.id, now)?;
        self.save(tx)
    }

    /// Saves without counting as a change, for the agent's own bookkeeping.
    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let update = "UPDATE secrets SET description = $2, kms_key_id = $3, tags = $4, policy =
                      $5, stages = $6, rotation = $7,
                      primary_region = $8, replica_link = $9, revision = $10, changed_at = $11,
                      accessed_at = $12,
                      deleted_at = $13, purge_at = $14, prune_at = $15, rotation_due_at = $16
                      WHERE id = $1";
        let rotation_due_at = self
            .rotation
            .as_ref()
            .filter(|_| self.require_writable().is_ok())
            .and_then(|rotation| rotation.due_at());
        let (policy, rotation) =
            (self.policy.as_ref().map(Policy::text), self.rotation.as_ref().map(Json));
        #[rustfmt::skip]
        tx.execute(update, &[
            &self.id, &self.description, &self.kms_key_id, &Json(&self.tags), &policy, &Json(&self.stages), &rotation,
            &self.primary_region, &self.replica_link, &self.revision, &self.changed_at, &self.accessed_at,
            &self.deleted_at, &self.purge_at, &self.prune_at, &rotation_due_at,
        ])?;
        Ok(())
    }

    /// Only for [`Secret::discard`].
    pub fn erase(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        sessions::end_all_of(tx, &self.id)?;
        tx.erase("DELETE FROM secrets WHERE id = $1", &[&self.id]).map(drop)
    }

    pub(super) fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        let policy = row
            .get::<Option<String>>("policy")?
            .map(|text| stored_policy(&text, PolicyKind::Resource));
        Ok(Self {
            id: row.get("id")?,
            region: row.get("region")?,
            name: row.get("name")?,
            suffix: row.get("suffix")?,
            description: row.get("description")?,
            kms_key_id: row.get("kms_key_id")?,
            data_key_id: row.get("data_key_id")?,
            tags: row.get::<Json<_>>("tags")?.0,
            policy: policy.transpose()?,
            stages: row.get::<Json<_>>("stages")?.0,
            rotation: row.get::<Option<Json<_>>>("rotation")?.map(|rotation| rotation.0),
            creation_token: row.get("creation_token")?,
            primary_region: row.get("primary_region")?,
            replica_link: row.get("replica_link")?,
            revision: row.get("revision")?,
            created_at: row.get("created_at")?,
            changed_at: row.get("changed_at")?,
            accessed_at: row.get("accessed_at")?,
            deleted_at: row.get("deleted_at")?,
            purge_at: row.get("purge_at")?,
            prune_at: row.get("prune_at")?,
        })
    }
}
