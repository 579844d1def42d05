//! A key and its versions, as they are stored.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyward_base::secret::SecretBytes;
use keyward_device::DataKey;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Mount;
use super::config::Settings;
use super::protocol::Document;
use super::protocol::errors::bad_request;
use crate::aws::ApiError;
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

/// What reads and writes of data say about a version.
#[derive(Serialize)]
pub struct Description {
    created_time: Timestamp,
    custom_metadata: Value,
    deletion_time: String,
    destroyed: bool,
    pub version: i64,
}

/// One key's data key. What it seals opens only as the same version of the same key.
pub struct Sealer {
    key_id: String,
    data_key: DataKey,
}

impl Key {
    pub fn new(mount: &Mount, path: &str, data_key: &WrappedKey, now: Timestamp) -> Self {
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

    pub fn custom_metadata(&self) -> Value {
        json!(Some(&self.metadata.custom).filter(|custom| !custom.is_empty()))
    }

    pub fn describe(&self, version: &Version) -> Description {
        Description {
            created_time: version.created_at,
            custom_metadata: self.custom_metadata(),
            deletion_time: version.deletion_time(),
            destroyed: version.destroyed,
            version: version.number,
        }
    }
}

impl Version {
    pub fn is_readable(&self, now: Timestamp) -> bool {
        self.has_data && self.deleted_at.is_none_or(|time| time > now)
    }

    pub fn shown(&self) -> Value {
        json!({"created_time": self.created_at, "deletion_time": self.deletion_time(), "destroyed": self.destroyed})
    }

    fn deletion_time(&self) -> String {
        self.deleted_at.map(|time| time.to_string()).unwrap_or_default()
    }
}

impl Sealer {
    pub fn new(key: &Key, data_key: DataKey) -> Self {
        Self { key_id: key.id.clone(), data_key }
    }

    pub fn seal(&self, number: i64, data: &Document) -> Result<Vec<u8>, ApiError> {
        let json = SecretBytes::from(serde_json::to_vec(data).map_err(ApiError::internal)?);
        // Patches could otherwise make a value that cannot be taken apart again.
        Document::check_size(json.expose())
            .map_err(|cause| bad_request(format!("the value is too large: {cause}")))?;
        Ok(self.data_key.seal(&["kv", &self.key_id, &number.to_string()], json.expose())?)
    }

    /// The data, as JSON text.
    pub fn open(&self, number: i64, sealed: &[u8]) -> Result<SecretBytes, ApiError> {
        Ok(self.data_key.open(&["kv", &self.key_id, &number.to_string()], sealed)?)
    }
}
