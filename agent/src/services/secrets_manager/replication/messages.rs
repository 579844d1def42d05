//! What a primary sends to a replica's agent. Agents of different releases exchange these, so
//! they only ever gain optional members, and unknown ones are ignored.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::aws::constraints::{List, SecretBlob, Text};
use crate::aws::tags::Tag;
use crate::services::secrets_manager::rotation::Rotation;
use crate::services::secrets_manager::stages::Stages;
use crate::services::secrets_manager::wire::{KeyName, MAX_VALUE_BYTES, VersionId};

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct PutReplica {
    pub link: Text<1, 64>,
    pub name: Text<1, 512>,
    pub suffix: Text<6, 6>,
    pub primary_region: Text<1, 128>,
    pub revision: i64,
    pub overwrite: bool,
    pub kms_key_id: Option<KeyName>,
    pub description: Option<Text<0, 2048>>,
    pub tags: Vec<Tag>,
    pub policy: Option<String>,
    pub rotation: Option<Rotation>,
    pub stages: Stages,
    /// The versions that the replica should have, oldest first.
    pub version_ids: List<VersionId, 0, 200>,
    /// Some of those that it said it lacks.
    pub versions: List<VersionCopy, 0, 200>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct VersionCopy {
    pub id: VersionId,
    pub is_binary: bool,
    pub value: SecretBlob<MAX_VALUE_BYTES>,
    pub created_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct DeleteReplica {
    pub link: Text<1, 64>,
    pub name: Text<1, 512>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Receipt {
    /// Until this is empty, the replica keeps the labels that it had.
    pub missing: Vec<VersionId>,
    /// The replica has been promoted, and takes no more.
    pub promoted: bool,
}
