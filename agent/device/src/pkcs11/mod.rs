//! PKCS#11 tokens, through `cryptoki`.

mod adopted;
mod connection;
mod failure;
pub mod inspect;
mod module;
mod objects;
mod signing;
mod uri;
pub mod workload;
mod wrapping;

use std::collections::hash_map::{Entry, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use connection::{Connection, PooledSession};
use failure::Failure;
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};
use keyward_pki::public_key::PublicKey;
use module::{Module, ModuleUse};
use parking_lot::Mutex;
pub use uri::TokenUri;

use super::backend::{Backend, Located};
use super::identity::PinnedIdentity;
use super::login::RejectedPins;
use super::{CredentialSource, DeviceError, KeyId, SigningKey, WrapMethod, WrappingKey};

/// A key that is really lost must not keep the module restarting.
const SECOND_LOOK_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Pkcs11Settings {
    pub module: PathBuf,
    pub uri: TokenUri,
    pub pin: CredentialSource,
    /// How many calls may be in the token at once.
    pub sessions: usize,
    /// Forces one method; otherwise the best that works is used.
    pub wrapping: Option<WrapMethod>,
    /// The token demands a zeroed GCM IV and writes its own over it.
    pub token_picks_iv: bool,
    /// The token demands CKA_PRIVATE on public keys too.
    pub private_public_keys: bool,
    /// Other agents make keys in it.
    pub is_shared: bool,
}

impl Pkcs11Settings {
    /// The module and the PIN each come from the URI or from the argument, not both.
    pub fn new(
        uri: TokenUri,
        module: Option<PathBuf>,
        pin: Option<CredentialSource>,
    ) -> Result<Self, &'static str> {
        let module = match (module, uri.module_path.clone()) {
            (Some(path), None) | (None, Some(path)) => path,
            (None, None) => {
                return Err("no module is named; add ?module-path=/path/to/module.so to the URI");
            }
            (Some(_), Some(_)) => {
                return Err("the module is named twice, in the URI and beside it");
            }
        };
        let pin = match (pin, uri.pin_source.clone().map(CredentialSource::File)) {
            (Some(source), None) | (None, Some(source)) => source,
            (None, None) => {
                return Err("no PIN is given; name a file or a systemd credential that holds it");
            }
            (Some(_), Some(_)) => return Err("the PIN has two sources, in the URI and beside it"),
        };
        Ok(Self {
            module,
            uri,
            pin,
            sessions: 4,
            wrapping: None,
            token_picks_iv: false,
            private_public_keys: false,
            is_shared: false,
        })
    }
}

pub(super) struct Token {
    settings: Pkcs11Settings,
    rejected_pins: RejectedPins,
    pinned_serial: PinnedIdentity,
    second_looks: Mutex<HashMap<KeyId, Instant>>,
    // Declared before the module, so that sessions close before it is finalized.
    connection: Mutex<Option<Arc<Connection>>>,
    module: Module,
}

impl Token {
    pub fn new(settings: Pkcs11Settings, state_dir: &Path) -> Self {
        Self {
            module: Module::at(&settings.module),
            settings,
            rejected_pins: RejectedPins::new(state_dir),
            pinned_serial: PinnedIdentity(state_dir.join(super::identity::TOKEN_FILE)),
            second_looks: Mutex::default(),
            connection: Mutex::default(),
        }
    }

    /// Runs `work` on a pooled session. After a loss it tries again on new sessions, and then once
    /// more on a restarted module, since some notice a returning token only that way.
    fn with_session<T>(
        &self,
        work: impl Fn(&PooledSession<'_>) -> Result<T, Failure>,
    ) -> Result<T, DeviceError> {
        let mut losses = 0;
        loop {
            let module = self.module.enter()?;
            let cause = match self.attempt(&module, &work) {
                Ok(value) => return Ok(value),
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::Lost(cause) | Failure::Unexplained(cause)) => cause,
            };
            losses += 1;
            match losses {
                1 => tracing::debug!(cause, "reconnecting to the token"),
                2 if module.restart_unless_recent() => {
                    tracing::debug!(cause, "restarted the PKCS#11 module")
                }
                _ => return Err(DeviceError::Unavailable(cause)),
            }
        }
    }

    /// Some modules see a key that another process has made only after a restart.
    fn with_key<T>(
        &self,
        work: impl Fn(&PooledSession<'_>) -> Result<T, Failure>,
    ) -> Result<T, DeviceError> {
        match self.with_session(&work) {
            Err(DeviceError::KeyMissing(id)) if self.settings.is_shared => {
                let mut looks = self.second_looks.lock();
                looks.retain(|_, time| time.elapsed() < SECOND_LOOK_INTERVAL);
                if let Entry::Vacant(look) = looks.entry(id) {
                    tracing::debug!(%id, "restarting the PKCS#11 module to look for a key");
                    if !self.module.enter()?.restart() {
                        return Err(DeviceError::Busy);
                    }
                    look.insert(Instant::now());
                }
                drop(looks);
                self.with_session(work)
            }
            outcome => outcome,
        }
    }

    fn attempt<T>(
        &self,
        module: &ModuleUse<'_>,
        work: impl Fn(&PooledSession<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let connection = {
            // Held while connecting, so that there is one login at a time.
            let mut current = self.connection.lock();
            match current.take().filter(|connection| connection.is_current()) {
                Some(connection) => current.insert(connection).clone(),
                None => current.insert(Arc::new(Connection::open(module, self)?)).clone(),
            }
        };
        let outcome = connection.run(work);
        if matches!(outcome, Err(Failure::Lost(_))) {
            self.connection.lock().take_if(|current| Arc::ptr_eq(current, &connection));
        }
        outcome
    }

    /// A first try that was cut short may have left half a key, which the next one removes.
    fn generate<K>(
        &self,
        id: KeyId,
        work: impl Fn(&PooledSession<'_>) -> Result<K, Failure>,
    ) -> Result<K, DeviceError> {
        let tried = std::cell::Cell::new(false);
        self.with_session(|pooled| {
            if tried.replace(true) {
                objects::destroy(pooled, id)?;
            }
            work(pooled)
        })
    }
}

impl Backend for Token {
    fn generate_signing_key(
        &self,
        id: KeyId,
        algorithm: KeyAlgorithm,
    ) -> Result<SigningKey, DeviceError> {
        let purpose = objects::Purpose::Signing;
        let public_key = self.generate(id, |pooled| {
            objects::generate_pair(pooled, &self.settings, id, algorithm, purpose)
        })?;
        Ok(SigningKey { id, algorithm, public_key, blob: Vec::new() })
    }

    fn sign(
        &self,
        key: &SigningKey,
        algorithm: SigningAlgorithm,
        digest: &[u8],
    ) -> Result<Vec<u8>, DeviceError> {
        self.with_key(|pooled| signing::sign(pooled, key, algorithm, digest))
    }

    fn locate(&self, place: &str) -> Result<Located, DeviceError> {
        let blob = adopted::locator(place)?;
        Ok(Located { id: self.with_key(|pooled| adopted::object_id(pooled, &blob))?, blob })
    }

    fn find(
        &self,
        id: KeyId,
        public_key: Option<&PublicKey>,
        blob: &[u8],
    ) -> Result<(), DeviceError> {
        self.with_key(|pooled| {
            pooled.forget_handle(id);
            match blob {
                [] => objects::find(pooled, id, public_key).map(drop),
                locator => adopted::search(pooled, locator, id).map(drop),
            }
        })
    }

    fn wrap_methods(&self) -> Vec<WrapMethod> {
        self.settings.wrapping.map_or_else(
            || vec![WrapMethod::AesGcm, WrapMethod::RsaOaepSha256, WrapMethod::RsaOaepSha1],
            |method| vec![method],
        )
    }

    fn generate_wrapping_key(
        &self,
        id: KeyId,
        method: WrapMethod,
    ) -> Result<WrappingKey, DeviceError> {
        let public_key = self.generate(id, |pooled| match method {
            WrapMethod::AesGcm => objects::generate_aes(pooled, id).map(|()| None),
            _ => objects::generate_pair(
                pooled,
                &self.settings,
                id,
                KeyAlgorithm::Rsa3072,
                objects::Purpose::Unwrapping,
            )
            .map(Some),
        })?;
        Ok(WrappingKey { id, method, public_key, blob: Vec::new() })
    }

    fn wrap(&self, key: &WrappingKey, data_key: &SecretBytes) -> Result<Vec<u8>, DeviceError> {
        match &key.public_key {
            Some(public_key) => wrapping::wrap_oaep(public_key, key.method, data_key),
            None => self.with_key(|pooled| {
                wrapping::wrap_gcm(pooled, key.id, self.settings.token_picks_iv, data_key)
            }),
        }
    }

    fn unwrap(&self, key: &WrappingKey, wrapped: &[u8]) -> Result<SecretBytes, DeviceError> {
        self.with_key(|pooled| wrapping::unwrap(pooled, key, wrapped))
    }

    fn destroy(&self, id: KeyId) -> Result<(), DeviceError> {
        let destroy = |pooled: &PooledSession<'_>| match objects::destroy(pooled, id)? {
            0 => Err(DeviceError::KeyMissing(id).into()),
            _ => Ok(()),
        };
        match self.with_key(destroy) {
            Err(DeviceError::KeyMissing(_)) => Ok(()),
            outcome => outcome,
        }
    }

    fn health(&self) -> Result<(), DeviceError> {
        self.with_session(|pooled| pooled.check_alive())
    }
}
