//! Reading, writing and patching a key's data.

use hyper::StatusCode;
use jiff::Timestamp;
use keyward_base::secret::SecretBytes;
use keyward_store::{Cache, Tx};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::key::{Description, Key, Sealer, Version};
use super::protocol::errors::{bad_request, not_found};
use super::protocol::{Document, Fields, Kind, Reply, Request, Schema};
use super::queries::versions;
use super::{Kv, Mount, Target};
use crate::aws::ApiError;
use crate::services::Call;

pub const SCHEMA: Schema = Schema {
    tells_create_from_update: true,
    ..Schema::with_path(&[("version", Kind::Integer), ("options", Kind::Map), ("data", Kind::Map)])
};
const SUBKEYS_SCHEMA: Schema =
    Schema::with_path(&[("version", Kind::Integer), ("depth", Kind::Integer)]);
/// About what a reply says besides the value.
const DESCRIPTION_BYTES: usize = 512;
/// So that patches cannot grow a value without end.
const MAX_PATCHED_BYTES: usize = 8 << 20;

/// By the key's id, and the number of the version if a read names one.
pub type VersionCache = Cache<(String, Option<i64>), (Key, (Version, Vec<u8>))>;

pub fn weight((key, (_, sealed)): &(Key, (Version, Vec<u8>))) -> usize {
    let custom = key.metadata.custom.iter().map(|(name, value)| name.len() + value.len());
    key.path.len() + sealed.len() + custom.sum::<usize>()
}

/// A version that exists. Its data is missing if it is deleted or destroyed.
struct Found {
    metadata: Description,
    data: Option<SecretBytes>,
}

/// What a write or a patch asks for.
struct Write {
    data: Document,
    cas: Option<i64>,
    now: Timestamp,
}

impl Kv {
    pub(super) async fn read_data(
        &self,
        call: &Call,
        request: &Request,
        target: &Target,
    ) -> Result<Reply, ApiError> {
        #[derive(Serialize)]
        struct Shown<'a> {
            data: Option<&'a RawValue>,
            metadata: &'a Description,
        }
        let fields = request.fields(&SCHEMA)?;
        let found = self.find_version(call, target, &fields).await?;
        let data = found
            .data
            .as_ref()
            .map(|json| serde_json::from_slice(json.expose()))
            .transpose()
            .map_err(ApiError::internal)?;
        Ok(Reply::data(&Shown { data, metadata: &found.metadata })?
            .with_status(found.status())
            .with_warnings(fields.warnings))
    }

    pub(super) async fn read_subkeys(
        &self,
        call: &Call,
        request: &Request,
        target: &Target,
    ) -> Result<Reply, ApiError> {
        let fields = request.fields(&SUBKEYS_SCHEMA)?;
        let found = self.find_version(call, target, &fields).await?;
        let levels = match fields.integer("depth") {
            None | Some(0) => usize::MAX,
            Some(depth) => usize::try_from(depth).unwrap_or(1),
        };
        let subkeys =
            found.data.as_ref().map(parse_stored).transpose()?.map(|data| data.outline(levels));
        Ok(Reply::data(&json!({"subkeys": subkeys, "metadata": found.metadata}))?
            .with_status(found.status())
            .with_warnings(fields.warnings))
    }

    pub(super) async fn write_data(
        &self,
        call: &Call,
        request: &Request,
        target: Target,
    ) -> Result<Reply, ApiError> {
        let mut fields = request.fields(&SCHEMA)?;
        let write = Write::read(&mut fields, call.now)?;
        let (writable, sealer) = self.writable(target, call.now).await?;
        let written = self
            .core
            .store
            .write(move |tx| {
                let (mount, key) = writable.load(tx)?;
                write.check_and_set(&mount, &key)?;
                add_version(tx, &mount, key, &sealer, &write.data, usize::MAX, write.now)
            })
            .await?;
        call.trail.note("version", written.version);
        Ok(Reply::data(&written)?.with_warnings(fields.warnings))
    }

    /// Reads, merges and writes in one transaction, so that concurrent patches all take effect.
    pub(super) async fn patch_data(
        &self,
        call: &Call,
        request: &Request,
        target: Target,
    ) -> Result<Reply, ApiError> {
        let (mut fields, missing) =
            (request.fields(&SCHEMA)?, || Reply::no_content().with_status(StatusCode::NOT_FOUND));
        if target.existing.is_none() && fields.map("data").is_some() {
            return Ok(missing());
        }
        let write = Write::read(&mut fields, call.now)?;
        let (writable, sealer) = self.writable(target, call.now).await?;
        let outcome = self
            .core
            .store
            .write(move |tx| {
                let (mount, key) = writable.load(tx)?;
                write.check_and_set(&mount, &key)?;
                Ok::<_, ApiError>(match versions::find(tx, &key, key.metadata.current_version)? {
                    None => None,
                    Some((version, _)) if !version.is_readable(write.now) => {
                        Some((StatusCode::NOT_FOUND, key.describe(&version)))
                    }
                    Some((version, sealed)) => {
                        let merged = parse_stored(&sealer.open(version.number, &sealed)?)?
                            .merged(write.data);
                        Some((
                            StatusCode::OK,
                            add_version(
                                tx,
                                &mount,
                                key,
                                &sealer,
                                &merged,
                                MAX_PATCHED_BYTES,
                                write.now,
                            )?,
                        ))
                    }
                })
            })
            .await?;
        let Some((status, version)) = outcome else { return Ok(missing()) };
        call.trail.note("version", version.version);
        Ok(Reply::data(&version)?.with_status(status).with_warnings(fields.warnings))
    }

    async fn find_version(
        &self,
        call: &Call,
        target: &Target,
        fields: &Fields,
    ) -> Result<Found, ApiError> {
        let (located, wrapped) = target.existing.as_ref().ok_or_else(not_found)?;
        // First, so that no large value waits in memory for the device.
        let sealer = self.sealer(located, wrapped).await;
        let wanted = fields.integer("version").filter(|number| *number > 0);
        let (mount, located) = (target.mount.clone(), located.clone());
        let cache_key = (located.id.clone(), wanted);
        let load = move |tx: &Tx<'_>, _: &_| load_version(tx, &mount, &located, wanted);
        let stored = self.core.store.cached(&self.versions, cache_key, load).await?;
        let (key, (version, sealed)) = &*stored;
        call.trail.note("version", version.number);
        call.make_room_for_reply(sealed.len() + DESCRIPTION_BYTES)?;
        let data = match version.is_readable(self.core.clock.now()) {
            true => Some(sealer?.open(version.number, sealed)?),
            false => None,
        };
        Ok(Found { metadata: key.describe(version), data })
    }
}

impl Found {
    fn status(&self) -> StatusCode {
        if self.data.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND }
    }
}

impl Write {
    fn read(fields: &mut Fields, now: Timestamp) -> Result<Self, ApiError> {
        let data = fields.take_map("data").ok_or_else(|| bad_request("no data provided"))?;
        let cas = match fields.map("options") {
            Some(Document::Object(options)) => {
                options.get("cas").map(|cas| cas.loose_integer("")).transpose()
            }
            _ => Ok(None),
        };
        Ok(Self {
            data,
            cas: cas.map_err(|_| bad_request("error parsing check-and-set parameter"))?,
            now,
        })
    }

    fn check_and_set(&self, mount: &Mount, key: &Key) -> Result<(), ApiError> {
        match self.cas {
            Some(expected) if expected != key.metadata.current_version => {
                Err(bad_request("check-and-set parameter did not match the current version"))
            }
            None if key.metadata.settings.within(mount.settings).cas_required => {
                Err(bad_request("check-and-set parameter required for this call"))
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
) -> Result<(Key, (Version, Vec<u8>)), ApiError> {
    let key = Key::find(tx, mount, &located.path)?
        .filter(|key| key.id == located.id)
        .ok_or_else(ApiError::overtaken)?;
    let version = versions::find(tx, &key, wanted.unwrap_or(key.metadata.current_version))?
        .ok_or_else(not_found)?;
    Ok((key, version))
}

fn add_version(
    tx: &Tx<'_>,
    mount: &Mount,
    mut key: Key,
    sealer: &Sealer,
    data: &Document,
    max_bytes: usize,
    now: Timestamp,
) -> Result<Description, ApiError> {
    let (settings, number) =
        (key.metadata.settings.within(mount.settings), key.metadata.current_version + 1);
    let sealed = Some(sealer.seal(number, data)?)
        .filter(|sealed| sealed.len() <= max_bytes)
        .ok_or_else(|| bad_request("the value is too large"))?;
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
    Ok(key.describe(&version))
}

fn parse_stored(json: &SecretBytes) -> Result<Document, ApiError> {
    Document::parse(json.expose()).map_err(ApiError::internal)
}
