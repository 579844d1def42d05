//! Keys with numbered versions of JSON data, in mounts.

mod data;
mod deletion;
mod document;
pub mod errors;
pub mod import;
mod key;
mod metadata;
mod mounts;
mod path;
mod queries;
pub(crate) mod removal;
mod retention;
mod settings;

use std::sync::Arc;

pub use data::{Found, Patched, Write};
pub use deletion::VersionChange;
pub use document::Document;
use key::Sealer;
pub(crate) use key::unreadable_values;
pub use key::{Key, Metadata, Version};
use keyward_base::named_enum;
use keyward_store::{Cache, StoreError, Tx};
pub use metadata::{CustomChanges, MetadataChanges};
pub use mounts::{Mount, Options};
pub use path::clean_path;
pub use settings::{Changes, Settings};

use crate::call::{Authorized, Call, Resource};
use crate::keys::envelope::WrappedKey;
use crate::{Core, Error};

/// The action of a write to a key that does not exist.
pub const CREATE: &str = "kv:create";
/// Wraps the data keys of every mount.
const WRAPPING_KEY: &str = "keyward/kv";

pub struct Kv {
    core: Arc<Core>,
    /// By the path of a read.
    located: Cache<String, Location>,
    versions: data::VersionCache,
}

/// Where a path leads. It tells only what the policy check needs to know.
pub struct Location {
    path: String,
    endpoint: Option<Endpoint>,
    /// `None` outside every mount. Without an endpoint, its path is all that follows the mount's.
    target: Option<Target>,
}

impl Location {
    pub fn endpoint(&self) -> Option<Endpoint> {
        self.endpoint
    }

    pub fn path_in_mount(&self) -> Option<&str> {
        self.target.as_ref().map(|target| &*target.path)
    }

    /// Whether a write here would make a key.
    pub fn is_new_key(&self) -> bool {
        matches!(self.endpoint, Some(Endpoint::Data | Endpoint::Metadata))
            && self.target.as_ref().is_some_and(|target| target.existing.is_none())
    }
}

named_enum! {
    /// What comes between a mount's path and a key's.
    pub enum Endpoint {
        Data = "data",
        Metadata = "metadata",
        Subkeys = "subkeys",
        Delete = "delete",
        Undelete = "undelete",
        Destroy = "destroy",
    }
}

/// The key that a request names, as it stood when the request was authorized.
#[derive(Clone)]
pub struct Target {
    pub mount: Mount,
    path: String,
    existing: Option<(Key, WrappedKey)>,
}

/// A key to write to, which may be new.
struct Writable {
    mount_id: String,
    key: Key,
    /// Present if the key is yet to be stored.
    new_data_key: Option<WrappedKey>,
}

impl Kv {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self { core, located: Cache::new(weight), versions: Cache::new(data::weight) }
    }

    /// `path` is clean: a mount's, an endpoint and a key's.
    pub async fn locate(&self, path: &str, is_read: bool) -> Result<Arc<Location>, Error> {
        let (store, path) = (&self.core.store, path.to_owned());
        Ok(match is_read {
            true => store.cached(&self.located, path, |tx, path| locate(tx, path)).await?,
            false => store.look_up(move |tx| locate(tx, &path)).await?.into(),
        })
    }

    /// The target is `None` if the path is in no mount.
    pub async fn authorize<'a>(
        &self,
        call: &'a Call,
        action: &str,
        location: &Location,
    ) -> Result<Authorized<'a, Option<Target>>, Error> {
        let allowed = call.authorize_as(action, Resource::new(&location.path)).await?;
        Ok(allowed.on(location.target.clone()))
    }

    async fn sealer(&self, key: &Key, wrapped: &WrappedKey) -> Result<Sealer, Error> {
        Ok(Sealer::new(key, self.core.envelope.unwrap(wrapped).await?))
    }

    /// Makes the key and its data key if there is none yet.
    async fn writable(
        &self,
        target: Target,
        now: jiff::Timestamp,
    ) -> Result<(Writable, Sealer), Error> {
        let (key, sealer, new_data_key) = match target.existing {
            Some((key, wrapped)) => {
                let sealer = self.sealer(&key, &wrapped).await?;
                (key, sealer, None)
            }
            None => {
                let envelope = &self.core.envelope;
                let (data_key, wrapped) =
                    envelope.new_data_key(envelope.managed_key("", WRAPPING_KEY).await?).await?;
                let key = Key::new(&target.mount, &target.path, &wrapped, now);
                let sealer = Sealer::new(&key, data_key);
                (key, sealer, Some(wrapped))
            }
        };
        Ok((Writable { mount_id: target.mount.id, key, new_data_key }, sealer))
    }
}

impl Writable {
    fn existing(target: Target) -> Option<Self> {
        Some(Self { mount_id: target.mount.id, key: target.existing?.0, new_data_key: None })
    }

    /// The mount and the key as they are in this transaction.
    ///
    /// If the key has come or gone meanwhile, the request was checked for the wrong capability.
    fn load(self, tx: &Tx<'_>) -> Result<(Mount, Key), Error> {
        let mount = Mount::with_id(tx, &self.mount_id)?.ok_or_else(Error::write_conflict)?;
        match (Key::find(tx, &mount, &self.key.path)?, self.new_data_key) {
            (Some(stored), None) if stored.id == self.key.id => Ok((mount, stored)),
            (None, Some(wrapped)) => {
                wrapped.insert(tx)?;
                self.key.insert(tx)?;
                Ok((mount, self.key))
            }
            _ => Err(Error::write_conflict()),
        }
    }
}

fn weight(location: &Location) -> usize {
    let Some(Target { path, existing, mount }) = &location.target else {
        return 2 * location.path.len();
    };
    let custom = existing
        .iter()
        .flat_map(|(key, _)| &key.metadata.custom)
        .map(|(name, value)| name.len() + value.len());
    3 * (mount.path.len() + path.len()) + custom.sum::<usize>()
}

fn locate(tx: &Tx<'_>, path: &str) -> Result<Location, StoreError> {
    let located = |endpoint, target| Ok(Location { path: path.to_owned(), endpoint, target });
    let Some(mount) = Mount::containing(tx, path)? else { return located(None, None) };
    let rest = path.get(mount.path.len()..).unwrap_or("");
    match rest.split_once('/').map(|(name, key_path)| (name.parse(), key_path)) {
        Some((Ok(endpoint), key_path)) => {
            located(Some(endpoint), Some(Target::find(tx, mount, key_path)?))
        }
        _ => located(None, Some(Target { path: rest.to_owned(), mount, existing: None })),
    }
}

impl Target {
    pub fn has_key(&self) -> bool {
        self.existing.is_some()
    }

    fn find(tx: &Tx<'_>, mount: Mount, path: &str) -> Result<Self, StoreError> {
        let existing = Key::find(tx, &mount, path)?
            .map(|key| WrappedKey::load(tx, &key.data_key_id).map(|wrapped| (key, wrapped)));
        Ok(Self { mount, path: path.to_owned(), existing: existing.transpose()? })
    }
}
