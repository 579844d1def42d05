//! Wrapping keys and their versions, as they are stored.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyward_device::{KeyId, WrappingKey};
use keyward_store::{Json, Row, StoreError, Tx};

use crate::keys::registry::{Held, StoredKey};
use crate::keys::{KeyError, registry};

#[derive(Clone)]
pub struct NamedKey {
    /// Empty for a key of the agent's own, which serves every region.
    pub region: String,
    pub created_at: Timestamp,
    pub tags: BTreeMap<String, String>,
    /// The version that wraps new data keys.
    pub current: KeyVersion,
    /// Why the last pass of re-wrapping fell short.
    pub rotation_failure: Option<String>,
}

#[derive(Clone)]
pub struct KeyVersion {
    pub key_id: String,
    pub alias: String,
    pub enabled: bool,
    pub version: u32,
    pub held: Held<WrappingKey>,
}

pub struct Usage {
    pub data_keys: i64,
    /// Those that are still under an older version.
    pub to_rewrap: i64,
    /// True until every older version has been given up.
    pub is_rotating: bool,
}

macro_rules! select_keys {
    ($rest:literal) => {
        concat!(
            "SELECT k.*, v.key_id, v.device_key_id FROM wrapping_keys k
             JOIN wrapping_key_versions v ON v.key_id = k.id AND v.version = k.version ",
            $rest
        )
    };
}

impl NamedKey {
    pub fn with_id(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first(select_keys!("WHERE k.id = $1"), &[&id], |row| Self::read(tx, row))
    }

    pub fn with_alias(tx: &Tx<'_>, region: &str, alias: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            select_keys!("WHERE k.region IN ($1, '') AND k.alias = $2"),
            &[&region, &alias],
            |row| Self::read(tx, row),
        )
    }

    /// The region's keys and the agent's own, by alias.
    pub fn page(
        tx: &Tx<'_>,
        region: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Self>, StoreError> {
        tx.all(
            select_keys!("WHERE k.region IN ($1, '') AND k.alias > $2 ORDER BY k.alias LIMIT $3"),
            &[&region, &after, &limit],
            |row| Self::read(tx, row),
        )
    }

    /// Of every region, and retained ones too.
    pub fn all(tx: &Tx<'_>) -> Result<Vec<Self>, StoreError> {
        tx.all(select_keys!("ORDER BY k.region, k.alias"), &[], |row| Self::read(tx, row))
    }

    /// What remains of the rotations that are under way or, for a disabled key, held up.
    pub fn all_to_rewrap(tx: &Tx<'_>) -> Result<i64, StoreError> {
        let select = "SELECT count(*) FROM wrapping_keys k JOIN data_keys d ON d.key_id = k.id
                      AND d.key_version < k.version
            WHERE k.id IN (SELECT key_id
            FROM wrapping_key_versions GROUP BY key_id HAVING count(*) > 1)";
        tx.count(select, &[])
    }

    /// How many data keys this key of a device wraps.
    pub fn wrapped_by(tx: &Tx<'_>, id: KeyId) -> Result<i64, StoreError> {
        let select = "SELECT count(*) FROM wrapping_key_versions v
                      JOIN data_keys d ON d.key_id = v.key_id AND d.key_version = v.version
                  WHERE v.device_key_id = $1";
        tx.count(select, &[&id.to_string()])
    }

    pub(super) fn rotating(tx: &Tx<'_>) -> Result<Vec<Self>, StoreError> {
        let select = select_keys!(
            "WHERE k.enabled = 1 AND EXISTS (SELECT 1 FROM wrapping_key_versions o
             WHERE o.key_id = k.id AND o.version < k.version)"
        );
        tx.all(select, &[], |row| Self::read(tx, row))
    }

    pub fn usage(&self, tx: &Tx<'_>) -> Result<Usage, StoreError> {
        let count = |sql| {
            Ok::<_, StoreError>(
                tx.value::<i64>(sql, &[&self.current.key_id, &self.current.version])?.unwrap_or(0),
            )
        };
        Ok(Usage {
            data_keys: count("SELECT count(*) FROM data_keys WHERE key_id = $1")?,
            to_rewrap: count(
                "SELECT count(*) FROM data_keys WHERE key_id = $1 AND key_version < $2",
            )?,
            is_rotating: count(
                "SELECT count(*) FROM wrapping_key_versions WHERE key_id = $1 AND version < $2",
            )? > 0,
        })
    }

    pub fn set_enabled(&self, tx: &Tx<'_>, enabled: bool) -> Result<(), StoreError> {
        tx.execute(
            "UPDATE wrapping_keys SET enabled = $2 WHERE id = $1",
            &[&self.current.key_id, &enabled],
        )
        .map(drop)
    }

    pub fn move_to(&self, tx: &Tx<'_>, region: &str, alias: &str) -> Result<(), StoreError> {
        tx.execute(
            "UPDATE wrapping_keys SET region = $2, alias = $3 WHERE id = $1",
            &[&self.current.key_id, &region, &alias],
        )
        .map(drop)
    }

    /// The database refuses it while a data key remains.
    pub fn destroy(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let id = &self.current.key_id;
        doom_all(
            tx,
            tx.values(
                "DELETE FROM wrapping_key_versions WHERE key_id = $1 RETURNING device_key_id",
                &[id],
            )?,
        )?;
        tx.execute("DELETE FROM wrapping_keys WHERE id = $1", &[id]).map(drop)
    }

    pub(super) fn insert(&self, tx: &Tx<'_>) -> Result<(), KeyError> {
        if Self::with_alias(tx, &self.region, &self.current.alias)?.is_some() {
            return Err(KeyError::WriteConflict);
        }
        let insert = "INSERT INTO wrapping_keys (id, region, alias, enabled, version, created_at,
                      tags) VALUES ($1, $2, $3, 1, 1, $4, $5)";
        tx.execute(
            insert,
            &[
                &self.current.key_id,
                &self.region,
                &self.current.alias,
                &self.created_at,
                &Json(&self.tags),
            ],
        )?;
        Ok(self.current.insert_as_current(tx)?)
    }

    /// Gives up the older versions that wrap nothing any more.
    pub(super) fn retire_unused_versions(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let delete = "DELETE FROM wrapping_key_versions AS v WHERE key_id = $1 AND version < $2
                      AND NOT EXISTS (SELECT 1 FROM data_keys d WHERE d.key_id = v.key_id
                      AND d.key_version = v.version)
                      RETURNING device_key_id";
        doom_all(tx, tx.values(delete, &[&self.current.key_id, &self.current.version])?)
    }

    fn read(tx: &Tx<'_>, row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            region: row.get("region")?,
            created_at: row.get("created_at")?,
            tags: row.get::<Json<_>>("tags")?.0,
            current: KeyVersion::read(tx, row)?,
            rotation_failure: row.get("rotation_failure")?,
        })
    }
}

impl KeyVersion {
    pub fn require_enabled(&self) -> Result<(), KeyError> {
        if self.enabled { Ok(()) } else { Err(KeyError::Disabled(self.alias.clone())) }
    }

    /// Checks against the database as it is now.
    pub(super) fn require_usable(&self, tx: &Tx<'_>) -> Result<(), KeyError> {
        let select = "SELECT k.enabled FROM wrapping_keys k
                      JOIN wrapping_key_versions v ON v.key_id = k.id WHERE k.id = $1
                      AND v.version = $2";
        match tx.value(select, &[&self.key_id, &self.version])? {
            Some(true) => Ok(()),
            Some(false) => Err(KeyError::Disabled(self.alias.clone())),
            None => Err(KeyError::WriteConflict),
        }
    }

    pub(super) fn insert_as_current(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        self.held.key.activate(tx)?;
        let insert = "INSERT INTO wrapping_key_versions (key_id, version, device_key_id)
                      VALUES ($1, $2, $3)";
        tx.execute(insert, &[&self.key_id, &self.version, &self.held.key.id.to_string()])?;
        tx.execute(
            "UPDATE wrapping_keys SET version = $2 WHERE id = $1",
            &[&self.key_id, &self.version],
        )
        .map(drop)
    }

    pub(crate) fn read(tx: &Tx<'_>, row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            key_id: row.get("key_id")?,
            alias: row.get("alias")?,
            enabled: row.get("enabled")?,
            version: row.get("version")?,
            held: WrappingKey::load(tx, row.parse("device_key_id")?)?,
        })
    }
}

fn doom_all(tx: &Tx<'_>, device_key_ids: Vec<String>) -> Result<(), StoreError> {
    device_key_ids
        .iter()
        .try_for_each(|id| registry::doom(tx, id.parse().map_err(StoreError::corrupt)?))
}
