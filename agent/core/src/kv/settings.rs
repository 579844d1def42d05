//! The settings that a mount and a key both have.

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use serde::{Deserialize, Serialize};

const DEFAULT_MAX_VERSIONS: u32 = 10;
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
    pub max_versions: Option<u32>,
    pub cas_required: Option<bool>,
    pub metadata_cas_required: Option<bool>,
    pub delete_version_after: Option<i64>,
}

impl Changes {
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
}
