//! What a primary sends to a replica's agent. Agents of different releases exchange these, so
//! they only ever gain optional members, and unknown ones are ignored.

use jiff::Timestamp;
use keyward_base::bounded::{List, Number, SecretBlob, Text};
use serde::{Deserialize, Serialize};

use crate::secrets::MAX_VALUE_BYTES;
use crate::secrets::rotation::Rotation;
use crate::secrets::stages::Stages;
use crate::tags::Tag;

pub(super) type VersionId = Text<32, 64>;

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub enum Message<'a> {
    Put(&'a PutReplica),
    Delete(&'a DeleteReplica),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct PutReplica {
    pub link: Text<1, 64>,
    pub name: Text<1, 512>,
    pub suffix: Text<6, 6>,
    pub primary_region: Text<1, 128>,
    pub revision: Number<1, { 1 << 53 }>,
    /// A secret of the same name that was made by then may be replaced.
    pub overwrite_before: Option<Timestamp>,
    pub kms_key_id: Option<Text<0, 2048>>,
    pub description: Option<Text<0, 2048>>,
    pub tags: Vec<Tag>,
    pub policy: Option<String>,
    pub rotation: Option<Rotation>,
    pub stages: Stages,
    /// The versions that the replica should have, oldest first.
    pub versions: List<VersionName, 0, 200>,
    /// Some of those that it said it lacks.
    pub values: List<VersionCopy, 0, 200>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct VersionName {
    pub id: VersionId,
    /// Tells it from an earlier version, since pruned, that had the same id.
    pub created_at: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct VersionCopy {
    pub name: VersionName,
    pub is_binary: bool,
    pub value: SecretBlob<MAX_VALUE_BYTES>,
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
