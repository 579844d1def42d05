//! Deleting, undeleting and destroying versions, and removing a key.

use std::collections::BTreeSet;

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};

use super::queries::versions;
use super::removal::{REMOVALS, Removal};
use super::{Key, Kv, Mount, Target, Version, Writable};
use crate::Error;
use crate::call::Authorized;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum VersionChange {
    Delete,
    Undelete,
    Destroy,
}

impl Kv {
    /// Without `numbers`, it is the current version. Versions that do not exist are passed over.
    pub async fn change_versions(
        &self,
        allowed: Authorized<'_, Target>,
        change: VersionChange,
        numbers: Option<BTreeSet<i64>>,
    ) -> Result<(), Error> {
        let (call, (allowed, target)) = (allowed.call(), allowed.split());
        if let Some(numbers) = &numbers {
            let shown: Vec<_> = numbers.iter().take(100).map(i64::to_string).collect();
            call.trail.note("versions", shown.join(", "));
        }
        let (Some(writable), now) = (Writable::existing(target), call.now) else { return Ok(()) };
        let apply = move |tx: &Tx<'_>, _: &_| {
            let (mount, key) = writable.load(tx)?;
            let numbers = numbers.unwrap_or_else(|| [key.metadata.current_version].into());
            let mut is_changed = false;
            for version in versions::all(tx, &key)? {
                is_changed |= numbers.contains(&version.number)
                    && change.apply(tx, &mount, &key, version, now)?;
            }
            if is_changed { Ok(key.save(tx)?) } else { Ok(()) }
        };
        allowed.commit(apply).await?;
        if change == VersionChange::Destroy {
            self.core.store.scrub_erased().await;
        }
        Ok(())
    }

    /// With all of its versions.
    pub async fn delete_key(&self, allowed: Authorized<'_, Target>) -> Result<(), Error> {
        let (now, (allowed, target)) = (allowed.call().now, allowed.split());
        let Some(writable) = Writable::existing(target) else { return Ok(()) };
        let discard = move |tx: &Tx<'_>, _: &_| {
            let (mount, key) = writable.load(tx)?;
            Ok(Removal::at_once(&mount, now).remove_key(tx, &key)?)
        };
        if allowed.commit(discard).await? {
            self.core.work_off_briefly(REMOVALS).await;
        }
        self.core.store.scrub_erased().await;
        Ok(())
    }
}

impl VersionChange {
    /// Returns whether it did anything.
    fn apply(
        self,
        tx: &Tx<'_>,
        mount: &Mount,
        key: &Key,
        version: Version,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        let deleted_at = match self {
            Self::Destroy => {
                return key
                    .discard_data(tx, &Removal::at_once(mount, now), version.number)
                    .map(|()| true);
            }
            Self::Undelete if version.has_data => {
                key.metadata.settings.within(mount.settings).deletion_time(now)
            }
            Self::Delete if version.is_readable(now) => Some(now),
            Self::Undelete | Self::Delete => return Ok(false),
        };
        versions::save(tx, key, &Version { deleted_at, ..version }, None).map(|()| true)
    }
}
