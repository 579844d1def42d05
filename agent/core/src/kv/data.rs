//! Reading, writing and patching a key's data.
use std::collections::BTreeMap;

use jiff::Timestamp;
use keyward_base::secret::SecretBytes;
use keyward_store::{Cache, Tx};

use super::errors::invalid_request;
use super::key::{Key, Sealer, Version};
use super::queries::versions;
use super::{Document, Kv, Mount, Target};
use crate::Error;
use crate::call::Authorized;

/// About what a reply says besides the value.
const DESCRIPTION_BYTES: usize = 512;
/// So that patches cannot grow a value without end.
const MAX_PATCHED_BYTES: usize = 8 << 20;

/// By the key's id, and the number of the version if a read names one.
pub type VersionCache = Cache<(String, Option<i64>), Stored>;
/// With the sealed data.
type Stored = (Key, (Version, Vec<u8>));

pub fn weight((key, (_, sealed)): &Stored) -> usize {
    let custom = key.metadata.custom.iter().map(|(name, value)| name.len() + value.len());
    key.path.len() + sealed.len() + custom.sum::<usize>()
}

/// A version that exists.
pub struct Found {
    pub version: Version,
    /// Of its key.
    pub custom: BTreeMap<String, String>,
    /// As JSON text. Only a read has it, and only if the version is neither deleted nor destroyed.
    pub data: Option<SecretBytes>,
}

/// What a write or a patch asks for.
pub struct Write {
    pub data: Document,
    /// The version that the caller takes to be current.
    pub cas: Option<i64>,
}

impl Kv {
    /// Without a `number`, it reads the current version.
    pub async fn read(
        &self,
        target: &Authorized<'_, Target>,
        number: Option<i64>,
    ) -> Result<Option<Found>, Error> {
        let (call, Some((located, wrapped))) = (target.call(), &target.existing) else {
            return Ok(None);
        };
        // First, so that no large value waits in memory for the device.
        let sealer = self.sealer(located, wrapped).await;
        let (mount, located) = (target.mount.clone(), located.clone());
        let cache_key = (located.id.clone(), number);
        let load = move |tx: &Tx<'_>, _: &_| load_version(tx, &mount, &located, number);
        let stored = self.core.store.cached_if(&self.versions, cache_key, load, |_| true).await?;
        let Some((key, (version, sealed))) = stored.as_deref() else { return Ok(None) };

        call.trail.note("version", version.number);
        call.reserve_for_reply(sealed.len() + DESCRIPTION_BYTES)?;
        let data = match version.is_readable(self.core.clock.now()) {
            true => Some(sealer?.open(version.number, sealed)?),
            false => None,
        };
        Ok(Some(Found { version: *version, custom: key.metadata.custom.clone(), data }))
    }

    pub async fn write(
        &self,
        allowed: Authorized<'_, Target>,
        write: Write,
    ) -> Result<Found, Error> {
        let (now, (allowed, target)) = (allowed.call().now, allowed.split());
        let (writable, sealer) = self.writable(target, now).await?;
        let add = move |tx: &Tx<'_>, _: &_| {
            let (mount, key) = writable.load(tx)?;
            write.check_and_set(&mount, &key)?;
            add_version(tx, &mount, key, &sealer, &write.data, usize::MAX, now)
        };
        let written = allowed.commit(add).await?;
        allowed.call().trail.note("version", written.version.number);
        Ok(written)
    }

    /// Reads, merges and writes in one transaction, so that concurrent patches all take effect.
    pub async fn patch(
        &self,
        allowed: Authorized<'_, Target>,
        write: Write,
    ) -> Result<Patched, Error> {
        let (now, (allowed, target)) = (allowed.call().now, allowed.split());
        if !target.has_key() {
            return Ok(Patched::NoVersion);
        }
        let (writable, sealer) = self.writable(target, now).await?;
        let merge = move |tx: &Tx<'_>, _: &_| {
            let (mount, key) = writable.load(tx)?;
            write.check_and_set(&mount, &key)?;
            let Some((version, sealed)) = versions::find(tx, &key, key.metadata.current_version)?
            else {
                return Ok(Patched::NoVersion);
            };
            if !version.is_readable(now) {
                return Ok(Patched::Unreadable(Found {
                    version,
                    custom: key.metadata.custom,
                    data: None,
                }));
            }
            let merged = parse_stored(&sealer.open(version.number, &sealed)?)?.merged(write.data);
            add_version(tx, &mount, key, &sealer, &merged, MAX_PATCHED_BYTES, now)
                .map(Patched::Done)
        };
        let outcome = allowed.commit(merge).await?;
        if let Patched::Done(found) | Patched::Unreadable(found) = &outcome {
            allowed.call().trail.note("version", found.version.number);
        }
        Ok(outcome)
    }
}

pub enum Patched {
    Done(Found),
    /// The current version is deleted or destroyed, so nothing was written.
    Unreadable(Found),
    NoVersion,
}

impl Write {
    fn check_and_set(&self, mount: &Mount, key: &Key) -> Result<(), Error> {
        match self.cas {
            Some(expected) if expected != key.metadata.current_version => {
                Err(invalid_request("check-and-set parameter did not match the current version"))
            }
            None if key.metadata.settings.within(mount.settings).cas_required => {
                Err(invalid_request("check-and-set parameter required for this call"))
            }
            _ => Ok(()),
        }
    }
}

/// Reads the key again, since a write may have pushed out the version that was current.
fn load_version(
    tx: &Tx<'_>,
    mount: &Mount,
    located: &Key,
    wanted: Option<i64>,
) -> Result<Option<Stored>, Error> {
    let key = Key::find(tx, mount, &located.path)?
        .filter(|key| key.id == located.id)
        .ok_or_else(Error::write_conflict)?;
    let version = versions::find(tx, &key, wanted.unwrap_or(key.metadata.current_version))?;
    Ok(version.map(|version| (key, version)))
}

fn add_version(
    tx: &Tx<'_>,
    mount: &Mount,
    mut key: Key,
    sealer: &Sealer,
    data: &Document,
    max_bytes: usize,
    now: Timestamp,
) -> Result<Found, Error> {
    let (settings, number) =
        (key.metadata.settings.within(mount.settings), key.metadata.current_version + 1);
    let sealed = Some(sealer.seal(number, data)?)
        .filter(|sealed| sealed.len() <= max_bytes)
        .ok_or_else(|| invalid_request("the value is too large"))?;
    let version = Version {
        number,
        created_at: now,
        deleted_at: settings.deletion_time(now),
        destroyed: false,
        has_data: true,
    };
    versions::save(tx, &key, &version, Some(sealed))?;
    (key.metadata.current_version, key.metadata.updated_at) = (number, now);
    let oldest_kept = number + 1 - i64::from(settings.max_versions);
    if oldest_kept > key.metadata.oldest_version {
        key.metadata.oldest_version = oldest_kept;
        key.push_out(tx, mount, now)?;
    }
    key.save(tx)?;
    Ok(Found { version, custom: key.metadata.custom, data: None })
}

fn parse_stored(json: &SecretBytes) -> Result<Document, Error> {
    Document::parse(json.expose()).map_err(Error::internal)
}
