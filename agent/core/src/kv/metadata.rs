//! A key's metadata, and listing.

use std::collections::BTreeMap;

use keyward_store::Tx;

use super::errors::{invalid_request, listed};
use super::path::is_printable;
use super::queries::versions;
use super::settings::{Changes, Settings};
use super::{Key, Kv, Metadata, Target, Version, Writable};
use crate::Error;
use crate::call::Authorized;

const MAX_LISTED: usize = 250_000;
const MAX_CUSTOM_KEYS: usize = 64;
const MAX_CUSTOM_KEY_BYTES: usize = 128;
const MAX_CUSTOM_VALUE_BYTES: usize = 512;

/// Changes to custom metadata. A patch removes the names that have no value.
pub struct CustomChanges {
    replaces_all: bool,
    entries: BTreeMap<String, Option<String>>,
}

pub struct MetadataChanges {
    pub settings: Changes,
    pub custom: Option<CustomChanges>,
    /// The revision that the caller takes to be current.
    pub cas: Option<i64>,
}

impl Kv {
    pub async fn metadata(
        &self,
        target: Authorized<'_, Target>,
    ) -> Result<Option<(Metadata, Vec<Version>)>, Error> {
        let Target { mount, path, .. } = target.into_inner();
        let read = move |tx: &Tx<'_>| {
            let Some(key) = Key::find(tx, &mount, &path)? else { return Ok(None) };
            let versions = versions::all(tx, &key)?;
            Ok(Some((key.metadata, versions)))
        };
        self.core.store.read(read).await
    }

    /// The names of the keys and folders in a folder. Without a `limit`, it must be all of them.
    pub async fn list(
        &self,
        folder: Authorized<'_, Target>,
        after: String,
        limit: Option<usize>,
    ) -> Result<Vec<String>, Error> {
        let Target { mount, path, .. } = folder.into_inner();
        let limit =
            limit.filter(|limit| (1..=MAX_LISTED).contains(limit)).unwrap_or(MAX_LISTED + 1);
        let names =
            self.core.store.read(move |tx| Key::children(tx, &mount, &path, &after, limit)).await?;
        if names.len() > MAX_LISTED {
            return Err(invalid_request(format!(
                "the folder has more than {MAX_LISTED} entries; page with limit and after"
            )));
        }
        Ok(names)
    }

    /// Makes the key if there is none. Returns the mount's settings, which may overrule the key's.
    pub async fn change_metadata(
        &self,
        allowed: Authorized<'_, Target>,
        changes: MetadataChanges,
    ) -> Result<Settings, Error> {
        let (now, (allowed, target)) = (allowed.call().now, allowed.split());
        let is_new = !target.has_key();
        let writable = match Writable::existing(target.clone()) {
            Some(existing) => existing,
            None => self.writable(target, now).await?.0,
        };
        let change = move |tx: &Tx<'_>, _: &_| {
            let (mount, mut key) = writable.load(tx)?;
            let metadata = &mut key.metadata;
            check_and_set(changes.cas, metadata, mount.settings, is_new)?;
            changes.custom.map_or(Ok(()), |custom| custom.apply(&mut metadata.custom))?;
            metadata.settings = changes.settings.applied_to(metadata.settings);
            (metadata.revision, metadata.updated_at) = (metadata.revision + 1, now);
            key.save(tx)?;
            Ok(mount.settings)
        };
        allowed.commit(change).await
    }
}

fn check_and_set(
    cas: Option<i64>,
    metadata: &Metadata,
    mount: Settings,
    is_new: bool,
) -> Result<(), Error> {
    Err(invalid_request(match cas {
        Some(expected) if is_new && expected != 0 => {
            "metadata_cas must be 0 when creating new metadata"
        }
        Some(expected) if expected != metadata.revision => {
            "metadata check-and-set parameter does not match the current version"
        }
        None if metadata.settings.within(mount).metadata_cas_required => {
            "metadata check-and-set parameter required for this call"
        }
        _ => return Ok(()),
    }))
}

impl CustomChanges {
    pub fn new(
        entries: BTreeMap<String, Option<String>>,
        replaces_all: bool,
    ) -> Result<Self, Error> {
        let given = entries.iter().filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
        check_custom(&given.collect())?;
        Ok(Self { replaces_all, entries })
    }

    fn apply(self, custom: &mut BTreeMap<String, String>) -> Result<(), Error> {
        custom.retain(|name, _| !self.replaces_all && !self.entries.contains_key(name));
        custom.extend(self.entries.into_iter().filter_map(|(name, value)| Some((name, value?))));
        check_custom(custom)
    }
}

fn check_custom(custom: &BTreeMap<String, String>) -> Result<(), Error> {
    let mut problems = Vec::new();
    if custom.len() > MAX_CUSTOM_KEYS {
        return Err(invalid_request(listed(&[invalid_custom(format!(
            "payload must contain at most {MAX_CUSTOM_KEYS} keys, provided {}",
            custom.len()
        ))])));
    }
    for (name, value) in custom {
        if !(1..=MAX_CUSTOM_KEY_BYTES).contains(&name.len()) {
            problems.push(format!(
                "length of key {name:?} is {} but must be 0 < len(key) <= {MAX_CUSTOM_KEY_BYTES}",
                name.len()
            ));
        }
        if !(1..=MAX_CUSTOM_VALUE_BYTES).contains(&value.len()) {
            problems.push(format!(
                "length of value for key {name:?} is {} but must be \
                 0 < len(value) <= {MAX_CUSTOM_VALUE_BYTES}",
                value.len()
            ));
        }
        if !is_printable(name) {
            problems.push(format!("key {name:?} ({name}) contains unprintable characters"));
        }
        if !is_printable(value) {
            problems.push(format!("value for key {name:?} contains unprintable characters"));
        }
    }
    if problems.is_empty() {
        Ok(())
    } else {
        Err(invalid_request(listed(&problems.into_iter().map(invalid_custom).collect::<Vec<_>>())))
    }
}

fn invalid_custom(problem: String) -> String {
    format!("custom_metadata validation failed: {problem}")
}
