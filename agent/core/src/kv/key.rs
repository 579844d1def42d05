//! A key and its versions, as they are stored.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyward_base::secret::SecretBytes;
use keyward_device::DataKey;
use keyward_store::{StoreError, Tx};
use serde::{Deserialize, Serialize};

use super::errors::invalid_request;
use super::settings::Settings;
use super::{Document, Mount};
use crate::Error;
use crate::keys::envelope::WrappedKey;

#[derive(Clone)]
pub struct Key {
    /// Never shown. Its values are bound to it.
    pub id: String,
    pub mount_id: String,
    pub path: String,
    pub data_key_id: String,
    pub metadata: Metadata,
    pub is_import: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    pub settings: Settings,
    pub custom: BTreeMap<String, String>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub current_version: i64,
    /// Zero until a version has been pushed out.
    pub oldest_version: i64,
    /// Counts the writes to the metadata itself.
    pub revision: i64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub number: i64,
    pub created_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
    pub destroyed: bool,
    #[serde(skip)]
    pub has_data: bool,
}

/// One key's data key. What it seals opens only as the same version of the same key.
pub struct Sealer {
    key_id: String,
    data_key: DataKey,
}

impl Key {
    pub(super) fn new(mount: &Mount, path: &str, data_key: &WrappedKey, now: Timestamp) -> Self {
        let metadata = Metadata {
            settings: Settings::default(),
            custom: BTreeMap::new(),
            created_at: now,
            updated_at: now,
            current_version: 0,
            oldest_version: 0,
            revision: 0,
        };
        Self {
            id: keyward_base::random::ordered_id(),
            mount_id: mount.id.clone(),
            path: path.to_owned(),
            data_key_id: data_key.id.clone(),
            metadata,
            is_import: false,
        }
    }
}

impl Version {
    pub fn is_readable(&self, now: Timestamp) -> bool {
        self.has_data && self.deleted_at.is_none_or(|time| time > now)
    }
}

impl Sealer {
    pub fn new(key: &Key, data_key: DataKey) -> Self {
        Self { key_id: key.id.clone(), data_key }
    }

    pub fn seal(&self, number: i64, data: &Document) -> Result<Vec<u8>, Error> {
        let json = SecretBytes::from(serde_json::to_vec(data).map_err(Error::internal)?);
        // Patches could otherwise make a value that cannot be taken apart again.
        Document::check_size(json.expose())
            .map_err(|cause| invalid_request(format!("the value is too large: {cause}")))?;
        Ok(self.data_key.seal(&["kv", &self.key_id, &number.to_string()], json.expose())?)
    }

    /// The data, as JSON text.
    pub fn open(&self, number: i64, sealed: &[u8]) -> Result<SecretBytes, Error> {
        Ok(self.data_key.open(&["kv", &self.key_id, &number.to_string()], sealed)?)
    }
}

pub(crate) fn unreadable_values(
    tx: &Tx<'_>,
    data_key_id: &str,
    data_key: &DataKey,
) -> Result<Vec<String>, StoreError> {
    let select = "SELECT k.id, m.path || k.path AS place, v.number, v.sealed
        FROM kv_keys k JOIN kv_mounts m ON m.id = k.mount_id JOIN kv_versions v ON v.key_id = k.id
        WHERE k.data_key_id = $1 AND v.sealed IS NOT NULL";
    let names = tx.all(select, &[&data_key_id], |row| {
        let sealer = Sealer { key_id: row.get("id")?, data_key: data_key.clone() };
        let (place, number) = (row.get::<String>("place")?, row.get("number")?);
        let opened = sealer.open(number, &row.get::<Vec<u8>>("sealed")?);
        Ok(opened.is_err().then(|| format!("kv_versions: number {number}, of {place:?}")))
    })?;
    Ok(names.into_iter().flatten().collect())
}
