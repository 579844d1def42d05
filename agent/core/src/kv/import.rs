//! Stores a key with the history that it had elsewhere.

use std::collections::BTreeMap;

use keyward_base::bounded::SecretBlob;
use keyward_store::Tx;
use serde::{Deserialize, Serialize};

use super::key::{Key, Sealer};
use super::queries::versions;
use super::removal::Removal;
use super::{Document, Kv, Metadata, Mount, Target, Version, clean_path};
use crate::call::{Authorized, Call, Resource};
use crate::{Error, ErrorKind};

const MAX_VERSION: i64 = 1 << 48;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct ImportKey {
    pub mount: String,
    pub path: String,
    pub metadata: Metadata,
    pub versions: Vec<Version>,
    /// JSON text, by version. Without this member, the call only says what it would do.
    pub values: Option<BTreeMap<i64, SecretBlob<{ 32 << 20 }>>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct ImportState {
    pub is_up_to_date: bool,
    /// The versions, not destroyed, whose data the agent lacks.
    pub missing: Vec<i64>,
}

impl Kv {
    pub async fn authorize_import<'a>(
        &self,
        call: &'a Call,
        request: ImportKey,
    ) -> Result<Authorized<'a, ImportKey>, Error> {
        let (mount, path) = (clean_path(&request.mount)?, clean_path(&request.path)?);
        let allowed = call.authorize(Resource::new(&format!("{mount}/data/{path}"))).await?;
        request.check(&path)?;
        Ok(allowed.on(ImportKey { mount: format!("{mount}/"), ..request }))
    }

    pub async fn import(&self, allowed: Authorized<'_, ImportKey>) -> Result<ImportState, Error> {
        let (call, (allowed, request)) = (allowed.call(), allowed.split());
        let (mount, path) = (request.mount.clone(), request.path.clone());
        let (target, stored) = self.core.store.read(move |tx| find(tx, &mount, &path)).await?;
        let key = target.existing.as_ref().map(|(key, _)| key);
        key.map_or(Ok(()), |key| request.check_continues(key, &stored))?;
        if request.values.is_none() {
            return Ok(request.compare(key, &stored));
        }
        let (is_new, now) = (key.is_none(), call.now);
        let (writable, sealer) = self.writable(target, call.now).await?;
        allowed
            .commit(move |tx, _| {
                let (mount, key) = writable.load(tx)?;
                if !is_new {
                    request.check_continues(&key, &versions::all(tx, &key)?)?;
                }
                request.store(
                    tx,
                    &mount,
                    Key { metadata: request.metadata.clone(), ..key },
                    &sealer,
                    now,
                )
            })
            .await
    }
}

fn find(tx: &Tx<'_>, mount_path: &str, path: &str) -> Result<(Target, Vec<Version>), Error> {
    let mount = Mount::containing(tx, mount_path)?.filter(|mount| mount.path == mount_path);
    let mount =
        mount.ok_or_else(|| Error::not_found(format!("there is no mount at {mount_path}")))?;
    let target = Target::find(tx, mount, path)?;
    let stored = target.existing.as_ref().map(|(key, _)| versions::all(tx, key)).transpose()?;
    Ok((target, stored.unwrap_or_default()))
}

impl ImportKey {
    fn check(&self, clean: &str) -> Result<(), Error> {
        let Metadata { oldest_version, current_version, revision, settings, .. } = self.metadata;
        let counts_fit = (0..=current_version).contains(&oldest_version)
            && current_version < MAX_VERSION
            && (0..MAX_VERSION).contains(&revision);
        let versions_fit = self
            .versions
            .iter()
            .all(|version| (oldest_version.max(1)..=current_version).contains(&version.number));
        if clean.is_empty()
            || clean != self.path
            || !counts_fit
            || !versions_fit
            || settings.delete_version_after < 0
        {
            return Err(Error::invalid("the key's path or metadata is not consistent"));
        }
        Ok(())
    }

    /// A key that was changed here is never overwritten, and the source must only have moved on.
    fn check_continues(&self, key: &Key, stored: &[Version]) -> Result<(), Error> {
        let created: BTreeMap<_, _> =
            self.versions.iter().map(|version| (version.number, version.created_at)).collect();
        let is_same_key = key.metadata.created_at == self.metadata.created_at
            && key.metadata.current_version <= self.metadata.current_version
            && stored.iter().all(|version| {
                created.get(&version.number).is_none_or(|time| *time == version.created_at)
            });
        match (is_same_key, key.is_import) {
            (true, true) => Ok(()),
            (_, false) => Err(Error::new(
                ErrorKind::Conflict,
                "it has been written to here, and was left as it is",
            )),
            (false, true) => Err(Error::new(
                ErrorKind::Conflict,
                "the key here has another history, and was left as it is",
            )),
        }
    }

    fn compare(&self, key: Option<&Key>, stored: &[Version]) -> ImportState {
        let stored: BTreeMap<_, _> =
            stored.iter().map(|version| (version.number, version)).collect();
        let is_same = |version: &Version| {
            stored
                .get(&version.number)
                .is_some_and(|ours| Version { has_data: false, ..**ours } == *version)
        };
        let lacks_data = |version: &&Version| {
            !version.destroyed
                && stored.get(&version.number).is_none_or(|ours| !ours.has_data && !ours.destroyed)
        };
        ImportState {
            is_up_to_date: key.is_some_and(|key| key.metadata == self.metadata)
                && self.versions.iter().all(is_same),
            missing: self
                .versions
                .iter()
                .filter(lacks_data)
                .map(|version| version.number)
                .collect(),
        }
    }

    fn store(
        &self,
        tx: &Tx<'_>,
        mount: &Mount,
        key: Key,
        sealer: &Sealer,
        now: jiff::Timestamp,
    ) -> Result<ImportState, Error> {
        let missing = self.compare(None, &versions::all(tx, &key)?).missing;
        for version in &self.versions {
            let value = self
                .values
                .as_ref()
                .and_then(|values| values.get(&version.number))
                .filter(|_| missing.contains(&version.number));
            let data = value
                .map(|value| Document::parse(value.0.expose()))
                .transpose()
                .map_err(Error::invalid)?;
            versions::save(
                tx,
                &key,
                version,
                data.map(|data| sealer.seal(version.number, &data)).transpose()?,
            )?;
            if version.destroyed {
                key.discard_data(tx, &Removal::at_once(mount, now), version.number)?;
            }
        }
        key.push_out(tx, mount, now)?;
        key.save_imported(tx)?;
        Ok(self.compare(Some(&key), &versions::all(tx, &key)?))
    }
}
