//! The settings that a mount and a key both have, and the mount's `config` endpoint.

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::protocol::errors::{bad_request, unsupported_operation};
use super::protocol::{Fields, Kind, Operation, Reply, Request, Schema, duration};
use super::{Kv, Mount};
use crate::aws::ApiError;

const DEFAULT_MAX_VERSIONS: u32 = 10;
const SCHEMA: Schema = Schema::plain(&[
    ("max_versions", Kind::Integer),
    ("cas_required", Kind::Boolean),
    ("metadata_cas_required", Kind::Boolean),
    ("delete_version_after", Kind::SignedSeconds),
]);

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub max_versions: u32,
    pub cas_required: bool,
    pub metadata_cas_required: bool,
    /// Seconds. On a mount, -1 turns it off for every key.
    pub delete_version_after: i64,
}

/// The settings that a request gives.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Changes {
    max_versions: Option<u32>,
    pub cas_required: Option<bool>,
    pub metadata_cas_required: Option<bool>,
    delete_version_after: Option<i64>,
}

impl Kv {
    pub(super) async fn handle_config(
        &self,
        request: &Request,
        mount: Mount,
    ) -> Result<Reply, ApiError> {
        if !matches!(request.operation, Operation::Read | Operation::Write) {
            return Err(unsupported_operation());
        }
        let fields = request.fields(&SCHEMA)?;
        if request.operation == Operation::Read {
            return Ok(Reply::data(&mount.settings.shown())?.with_warnings(fields.warnings));
        }
        let changes = Changes::read(&fields)?;
        self.change_mount(mount, move |mount| mount.settings = changes.applied_to(mount.settings))
            .await
    }
}

impl Changes {
    pub fn read(fields: &Fields) -> Result<Self, ApiError> {
        // Vault wraps it round, so that a huge number can turn into a small one that destroys versions.
        let max_versions = fields
            .integer("max_versions")
            .map(|count| if count < 0 { Ok(u32::MAX) } else { u32::try_from(count) })
            .transpose();
        Ok(Self {
            max_versions: max_versions.map_err(|_| bad_request("max_versions is too large"))?,
            cas_required: fields.boolean("cas_required"),
            metadata_cas_required: fields.boolean("metadata_cas_required"),
            delete_version_after: fields
                .integer("delete_version_after")
                .map(|seconds| seconds.max(-1)),
        })
    }

    pub fn applied_to(self, settings: Settings) -> Settings {
        Settings {
            max_versions: self.max_versions.unwrap_or(settings.max_versions),
            cas_required: self.cas_required.unwrap_or(settings.cas_required),
            metadata_cas_required: self
                .metadata_cas_required
                .unwrap_or(settings.metadata_cas_required),
            delete_version_after: self
                .delete_version_after
                .unwrap_or(settings.delete_version_after),
        }
    }
}

impl Settings {
    /// What holds for a key with these settings in a mount with those.
    pub fn within(self, mount: Self) -> Self {
        let lifetimes = [self.delete_version_after, mount.delete_version_after];
        Self {
            max_versions: Some(self.max_versions.max(mount.max_versions))
                .filter(|count| *count > 0)
                .unwrap_or(DEFAULT_MAX_VERSIONS),
            cas_required: self.cas_required || mount.cas_required,
            metadata_cas_required: self.metadata_cas_required || mount.metadata_cas_required,
            delete_version_after: lifetimes
                .into_iter()
                .filter(|seconds| *seconds != 0)
                .min()
                .unwrap_or(0),
        }
    }

    /// When a version that is written or undeleted at `now` is deleted again.
    pub fn deletion_time(self, now: Timestamp) -> Option<Timestamp> {
        (self.delete_version_after > 0)
            .then(|| clock::add(now, SignedDuration::from_secs(self.delete_version_after)))
    }

    pub fn shown(self) -> Value {
        json!({
            "max_versions": self.max_versions,
            "cas_required": self.cas_required,
            "metadata_cas_required": self.metadata_cas_required,
            "delete_version_after": duration::format(self.delete_version_after),
        })
    }
}
