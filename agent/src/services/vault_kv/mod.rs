//! Vault's KV secrets engine, version 2, and what its clients call around it.
//!
//! Where the reference is silent, replies follow OpenBao 2.7, down to the texts of its errors.

use keyward_base::named_enum;

pub mod aws_login;
mod config;
mod data;
mod deletion;
pub mod import;
mod key;
mod metadata;
mod mounts;
pub mod protocol;
mod queries;
mod retention;
pub mod status;
mod tokens;

use std::sync::Arc;

use hyper::StatusCode;
use key::{Key, Sealer};
use keyward_store::{Cache, StoreError, Tx};
use mounts::Mount;
use protocol::{Operation, Reply, Request, errors};

use super::{Call, Core, Resource};
use crate::aws::ApiError;
use crate::keys::envelope::WrappedKey;

/// Wraps the data keys of every mount.
const WRAPPING_KEY: &str = "keyward/kv";

pub struct Kv {
    core: Arc<Core>,
    /// By the path of a read.
    located: Cache<String, Located>,
    versions: data::VersionCache,
}

/// Without an endpoint, the target's path is all that follows the mount's.
type Located = Option<(Option<Endpoint>, Target)>;

named_enum! {
    /// What comes between a mount's path and a key's.
    enum Endpoint {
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
struct Target {
    mount: Mount,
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
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, located: Cache::new(weight), versions: Cache::new(data::weight) }
    }

    pub async fn handle(&self, call: &Call, request: &Request) -> Result<Reply, ApiError> {
        call.trail.set_resource(&request.path);
        let reply = match request.path.split_once('/') {
            Some(("sys", "capabilities-self")) => self.capabilities(call, request).await,
            Some(("sys", rest)) => self.handle_mounts(call, request, rest).await,
            Some(("auth", rest)) if rest.starts_with("token/") => {
                self.handle_token(call, request, rest).await
            }
            _ => self.handle_in_mount(call, request).await,
        }?;
        if !reply.status.is_success() {
            call.trail.note("status", reply.status.as_u16());
        }
        Ok(reply)
    }

    async fn handle_in_mount(&self, call: &Call, request: &Request) -> Result<Reply, ApiError> {
        let path = request.path.clone();
        let found = match request.operation {
            Operation::Read => {
                self.core.store.cached(&self.located, path, |tx, path| locate(tx, path)).await?
            }
            _ => self.core.store.look_up(move |tx| locate(tx, &path)).await?.into(),
        };
        let is_new_key = found.iter().any(|(endpoint, target)| {
            matches!(endpoint, Some(Endpoint::Data | Endpoint::Metadata))
                && target.existing.is_none()
        });
        let action = if request.operation == Operation::Write && is_new_key {
            protocol::CREATE
        } else {
            request.operation.action()
        };
        call.authorize_as(action, &Resource::default().named(&request.path)).await?;

        let (endpoint, target) =
            Arc::unwrap_or_clone(found).ok_or_else(|| errors::no_route(&request.path))?;
        match (endpoint, request.operation) {
            (None, _) if target.path == "config" => self.handle_config(request, target.mount).await,
            (None, _) => Ok(invalid_path(request, &target.path)),
            (Some(Endpoint::Data), Operation::Read) => self.read_data(call, request, &target).await,
            (Some(Endpoint::Data), Operation::Write) => {
                self.write_data(call, request, target).await
            }
            (Some(Endpoint::Data), Operation::Patch) => {
                self.patch_data(call, request, target).await
            }
            (Some(Endpoint::Data), Operation::Delete) => {
                self.delete_latest(call, request, target).await
            }
            (Some(Endpoint::Subkeys), Operation::Read) => {
                self.read_subkeys(call, request, &target).await
            }
            (Some(Endpoint::Metadata), Operation::Read) => {
                self.read_metadata(request, target).await
            }
            (Some(Endpoint::Metadata), Operation::List) => self.list(request, target).await,
            (Some(Endpoint::Metadata), Operation::Write | Operation::Patch) => {
                self.write_metadata(call, request, target).await
            }
            (Some(Endpoint::Metadata), Operation::Delete) => {
                self.delete_key(call, request, target).await
            }
            (
                Some(endpoint @ (Endpoint::Delete | Endpoint::Undelete | Endpoint::Destroy)),
                Operation::Write,
            ) => self.change_versions(call, request, target, endpoint).await,
            _ => Err(errors::unsupported_operation()),
        }
    }

    async fn sealer(&self, key: &Key, wrapped: &WrappedKey) -> Result<Sealer, ApiError> {
        Ok(Sealer::new(key, self.core.envelope.unwrap(wrapped).await?))
    }

    /// Makes the key and its data key if there is none yet.
    async fn writable(
        &self,
        target: Target,
        now: jiff::Timestamp,
    ) -> Result<(Writable, Sealer), ApiError> {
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
    fn load(self, tx: &Tx<'_>) -> Result<(Mount, Key), ApiError> {
        let mount = Mount::with_id(tx, &self.mount_id)?.ok_or_else(ApiError::overtaken)?;
        match (Key::find(tx, &mount, &self.key.path)?, self.new_data_key) {
            (Some(stored), None) if stored.id == self.key.id => Ok((mount, stored)),
            (None, Some(wrapped)) => {
                wrapped.insert(tx)?;
                self.key.insert(tx)?;
                Ok((mount, self.key))
            }
            _ => Err(ApiError::overtaken()),
        }
    }
}

fn weight(located: &Located) -> usize {
    let Some((_, Target { path, existing, mount })) = located else {
        return protocol::MAX_PATH_BYTES;
    };
    let custom = existing
        .iter()
        .flat_map(|(key, _)| &key.metadata.custom)
        .map(|(name, value)| name.len() + value.len());
    3 * (mount.path.len() + path.len()) + custom.sum::<usize>()
}

fn locate(tx: &Tx<'_>, path: &str) -> Result<Located, StoreError> {
    let Some(mount) = Mount::containing(tx, path)? else { return Ok(None) };
    let rest = path.get(mount.path.len()..).unwrap_or("");
    let Some((Ok(endpoint), key_path)) =
        rest.split_once('/').map(|(name, key_path)| (name.parse(), key_path))
    else {
        return Ok(Some((None, Target { path: rest.to_owned(), mount, existing: None })));
    };
    Ok(Some((Some(endpoint), Target::find(tx, mount, key_path)?)))
}

impl Target {
    fn find(tx: &Tx<'_>, mount: Mount, path: &str) -> Result<Self, StoreError> {
        let existing = Key::find(tx, &mount, path)?
            .map(|key| WrappedKey::load(tx, &key.data_key_id).map(|wrapped| (key, wrapped)));
        Ok(Self { mount, path: path.to_owned(), existing: existing.transpose()? })
    }
}

/// What a client gets that speaks version 1 of the API. The CLIs look for these words.
fn invalid_path(request: &Request, rest: &str) -> Reply {
    let verb = match request.operation {
        Operation::Read => "get",
        Operation::Write => "put",
        Operation::Patch => "patch",
        Operation::Delete => "delete",
        Operation::List => "list",
    };
    let warning = match rest.parse::<Endpoint>() {
        Ok(endpoint) if endpoint != Endpoint::Subkeys => {
            "Non-listing operations on the root of a K/V v2 mount are not supported.".to_owned()
        }
        _ => format!(
            "Invalid path for a versioned K/V secrets engine. See the API docs for the appropriate API endpoints to use. \
             If using the OpenBao CLI, use 'bao kv {verb}' for this operation."
        ),
    };
    Reply::warnings(vec![warning]).with_status(StatusCode::NOT_FOUND)
}
