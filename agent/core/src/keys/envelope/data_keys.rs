//! Data keys, as they are stored.

use keyward_store::{Row, StoreError, Tx};

use super::KeyVersion;
use super::recovery::RecoveryCopy;
use crate::keys::KeyError;

#[derive(Clone)]
pub struct WrappedKey {
    pub id: String,
    pub(super) wrapper: KeyVersion,
    pub(super) wrapped: Vec<u8>,
    /// Only while it is new.
    pub(super) copy: Option<RecoveryCopy>,
}

/// A data key under its new wrapping key, not yet stored.
pub struct Rewrapped {
    pub(super) new: WrappedKey,
    pub(super) replaces: Vec<u8>,
}

macro_rules! select_data_keys {
    ($rest:literal) => {
        concat!(
            "SELECT d.id, d.wrapped, k.alias, k.enabled, v.key_id, v.version, v.device_key_id
             FROM data_keys d
             JOIN wrapping_key_versions v ON v.key_id = d.key_id AND v.version = d.key_version
             JOIN wrapping_keys k ON k.id = d.key_id ",
            $rest
        )
    };
}

impl WrappedKey {
    pub fn wrapping_alias(&self) -> &str {
        &self.wrapper.alias
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), KeyError> {
        self.wrapper.require_usable(tx)?;
        let insert =
            "INSERT INTO data_keys (id, key_id, key_version, wrapped) VALUES ($1, $2, $3, $4)";
        tx.execute(
            insert,
            &[&self.id, &self.wrapper.key_id, &self.wrapper.version, &self.wrapped],
        )?;
        Ok(self.copy.iter().try_for_each(|copy| copy.save(tx, &self.id))?)
    }

    pub fn find(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first(select_data_keys!("WHERE d.id = $1"), &[&id], |row| Self::read(tx, row))
    }

    /// For an id that was read in the same transaction, so that the key must be there.
    pub fn load(tx: &Tx<'_>, id: &str) -> Result<Self, StoreError> {
        Self::find(tx, id)?
            .ok_or_else(|| StoreError::corrupt(format!("data key {id} has no record")))
    }

    pub fn delete(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
        tx.erase("DELETE FROM data_keys WHERE id = $1", &[&id]).map(drop)
    }

    /// Those under versions older than `current`, after the place `(version, id)`.
    pub(super) fn behind(
        tx: &Tx<'_>,
        current: &KeyVersion,
        after: &(u32, String),
        limit: u32,
    ) -> Result<Vec<Self>, StoreError> {
        let select = select_data_keys!(
            "WHERE d.key_id = $1 AND d.key_version < $2 AND (d.key_version, d.id) > ($3, $4)
             ORDER BY d.key_version, d.id LIMIT $5"
        );
        tx.all(select, &[&current.key_id, &current.version, &after.0, &after.1, &limit], |row| {
            Self::read(tx, row)
        })
    }

    pub(super) fn without_copy(
        tx: &Tx<'_>,
        recipient: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Self>, StoreError> {
        let select = select_data_keys!(
            "WHERE d.id > $2 AND NOT EXISTS (SELECT 1 FROM recovery_copies c
         WHERE c.data_key_id = d.id AND c.recipient = $1)
             ORDER BY d.id LIMIT $3"
        );
        tx.all(select, &[&recipient, &after, &limit], |row| Self::read(tx, row))
    }

    fn read(tx: &Tx<'_>, row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            wrapper: KeyVersion::read(tx, row)?,
            wrapped: row.get("wrapped")?,
            copy: None,
        })
    }
}

impl Rewrapped {
    /// Fails with `Overtaken` if the data key has been re-wrapped or deleted meanwhile.
    pub fn apply(&self, tx: &Tx<'_>) -> Result<(), KeyError> {
        self.new.wrapper.require_usable(tx)?;
        self.store(tx)
    }

    pub(super) fn store(&self, tx: &Tx<'_>) -> Result<(), KeyError> {
        let WrappedKey { id, wrapper, wrapped, .. } = &self.new;
        let update = "UPDATE data_keys SET key_id = $2, key_version = $3, wrapped = $4
                      WHERE id = $1 AND wrapped = $5";
        match tx.erase(update, &[id, &wrapper.key_id, &wrapper.version, wrapped, &self.replaces])? {
            0 => Err(KeyError::WriteConflict),
            _ => Ok(()),
        }
    }
}
