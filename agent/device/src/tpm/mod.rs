//! TPM 2.0, through `tss-esapi`.
//!
//! Keys are blobs that the TPM has encrypted under a parent derived from its owner seed, so they
//! survive a reset and use none of its storage. No key is bound to PCRs.

pub mod attestation;
mod blob;
mod connection;
mod failure;
pub mod inspect;
mod key_file;
mod signing;
mod socket;
mod templates;
pub mod workload;

use std::collections::HashSet;
use std::path::Path;

pub use blob::KeyBlob;
use connection::Connection;
use failure::Failure;
use keyward_base::random;
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};
use keyward_pki::public_key::PublicKey;
use parking_lot::Mutex;
use tss_esapi::TctiNameConf;
use tss_esapi::constants::Tss2ResponseCodeKind as Code;
use tss_esapi::constants::tss::TPM2_RH_OWNER;
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use workload::TpmKey;

use super::backend::{Backend, Located};
use super::identity::PinnedIdentity;
use super::login::RejectedPins;
use super::{CredentialSource, DataKey, DeviceError, KeyId, SigningKey, WrapMethod, WrappingKey};

const SALT_BYTES: usize = 32;
const HAS_PASSWORD: &str = "a key with a password cannot be adopted";
const WRAP_CONTEXT: &str = "keyward data key";

#[derive(Clone, Debug)]
pub struct TpmSettings {
    pub tcti: TctiNameConf,
    pub owner_password: Option<CredentialSource>,
    /// An existing storage key to use in place of the one derived from the owner seed.
    pub parent_handle: Option<u32>,
}

impl TpmSettings {
    /// Takes a TCTI string or a device's path. A bare `device` means the resource manager.
    pub fn new(tcti: &str) -> Result<Self, &'static str> {
        let tcti = match tcti {
            "device" | "device:" => "device:/dev/tpmrm0".to_owned(),
            path if path.starts_with('/') => format!("device:{path}"),
            other => other.to_owned(),
        };
        // The library would drop any other option, and connect to its default address instead.
        if let Some(("swtpm" | "mssim", options)) = tcti.split_once(':')
            && !options.split(',').all(|option| {
                option.is_empty() || option.starts_with("host=") || option.starts_with("port=")
            })
        {
            return Err("a simulator's TCTI takes only host= and port=");
        }
        let unknown =
            "expected a path such as /dev/tpmrm0, or a TCTI such as swtpm:host=127.0.0.1,port=2321";
        let tcti = tcti.parse().map_err(|_| unknown)?;
        Ok(Self { tcti, owner_password: None, parent_handle: None })
    }
}

/// Must be called before the process has a second thread.
pub fn silence_library() {
    if std::env::var_os("TSS2_LOG").is_none() {
        // SAFETY: no other thread exists yet. Only this variable keeps the TPM library off stderr.
        #[allow(unsafe_code)]
        unsafe {
            std::env::set_var("TSS2_LOG", "all+none")
        };
    }
}

pub(super) struct Tpm {
    settings: TpmSettings,
    pinned_parent: PinnedIdentity,
    rejected_passwords: RejectedPins,
    /// By TPM name. Each further try would bring the whole TPM nearer to lockout.
    keys_with_password: Mutex<HashSet<Vec<u8>>>,
    /// Only the device's one thread takes this lock.
    connection: Mutex<Option<Connection>>,
}

impl Tpm {
    pub fn new(settings: TpmSettings, state_dir: &Path) -> Self {
        Self {
            settings,
            pinned_parent: PinnedIdentity(state_dir.join(super::identity::TPM_FILE)),
            rejected_passwords: RejectedPins::new(state_dir),
            keys_with_password: Mutex::default(),
            connection: Mutex::default(),
        }
    }

    /// Runs `work`, and once more on a new connection if the TPM was reset or ran out of memory.
    fn with_connection<T>(
        &self,
        work: impl Fn(&mut Connection) -> Result<T, Failure>,
    ) -> Result<T, DeviceError> {
        let mut current = self.connection.lock();
        let mut attempt = || {
            let mut connection = current.take().map_or_else(|| Connection::open(self), Ok)?;
            let outcome = work(&mut connection);
            // Dropping a connection flushes its session and objects.
            if matches!(outcome, Ok(_) | Err(Failure::Final(_))) {
                *current = Some(connection);
            }
            outcome
        };
        let outcome = match attempt() {
            Err(Failure::Lost(_)) => attempt(),
            outcome => outcome,
        };
        let outcome = match outcome {
            Err(Failure::OutOfMemory) => {
                connection::flush_abandoned(&self.settings).and_then(|()| attempt())
            }
            outcome => outcome,
        };
        outcome.map_err(|failure| match failure {
            Failure::ParentRefused => self
                .rejected_passwords
                .record(&Vec::new().into(), "the parent key rejected the empty password"),
            other => other.into(),
        })
    }

    /// A key for one data key alone. Real chips lack symmetric encryption, but all have HMAC.
    fn derive(&self, key: &WrappingKey, salt: &[u8]) -> Result<DataKey, DeviceError> {
        self.with_connection(|connection| {
            let handle = connection.load(key.id, &key.blob)?;
            let input = [WRAP_CONTEXT.as_bytes(), salt].concat().try_into()?;
            let derived =
                connection.context.hmac(handle.into(), input, HashingAlgorithm::Sha256)?;
            Ok(DataKey(derived.value().to_vec().into()))
        })
    }
}

impl Backend for Tpm {
    fn is_tpm(&self) -> bool {
        true
    }

    fn generate_signing_key(
        &self,
        id: KeyId,
        algorithm: KeyAlgorithm,
    ) -> Result<SigningKey, DeviceError> {
        self.with_connection(|connection| {
            let blob = connection.create(templates::signing_key(algorithm)?, algorithm.name())?;
            Ok(SigningKey {
                id,
                algorithm,
                public_key: templates::public_key(&blob.public)?,
                blob: blob.to_der()?,
            })
        })
    }

    fn sign(
        &self,
        key: &SigningKey,
        algorithm: SigningAlgorithm,
        digest: &[u8],
    ) -> Result<Vec<u8>, DeviceError> {
        self.with_connection(|connection| {
            let handle = connection.load(key.id, &key.blob)?;
            let name = connection.context.tr_get_name(handle.into())?.value().to_vec();
            if self.keys_with_password.lock().contains(&name) {
                return Err(DeviceError::Locked(HAS_PASSWORD.into()).into());
            }
            match signing::sign(&mut connection.context, handle, algorithm, digest) {
                // Only an adopted key can cause this. It must not pass for the parent's refusal.
                Err(error)
                    if matches!(failure::code(error), Some(Code::AuthFail | Code::BadAuth)) =>
                {
                    self.keys_with_password.lock().insert(name);
                    Err(DeviceError::Locked(HAS_PASSWORD.into()).into())
                }
                outcome => signing::encoded(outcome, algorithm),
            }
        })
    }

    fn locate(&self, place: &str) -> Result<Located, DeviceError> {
        let refuse = |why: &str| Err(DeviceError::Locked(why.into()));
        let key = place
            .strip_prefix("handle:")
            .map(TpmKey::at_handle)
            .or_else(|| TpmKey::from_file(place.as_bytes()));
        let blob = match key
            .transpose()
            .map_err(|cause| DeviceError::Locked(format!("{cause:#}")))?
        {
            None => refuse("a key in a TPM is named by handle:HEX or by its TSS2 key file"),
            Some(TpmKey::Handle(handle)) => Ok(handle.to_be_bytes().to_vec()),
            Some(TpmKey::File(file)) if file.has_password => refuse(HAS_PASSWORD),
            Some(TpmKey::File(file))
                if file.parent != self.settings.parent_handle.unwrap_or(TPM2_RH_OWNER) =>
            {
                refuse("the key's parent is not the device's; add a device with its parent_handle")
            }
            Some(TpmKey::File(file)) => {
                KeyBlob { public: file.public, private: file.private, auth: Default::default() }
                    .to_der()
            }
        };
        // Destroying a TPM key erases the agent's own blob, and leaves any other alone.
        Ok(Located { blob: blob?, id: None })
    }

    fn find(&self, id: KeyId, _: Option<&PublicKey>, blob: &[u8]) -> Result<(), DeviceError> {
        self.with_connection(|connection| connection.load(id, blob).map(drop))
    }

    fn wrap_methods(&self) -> Vec<WrapMethod> {
        vec![WrapMethod::TpmHmac]
    }

    fn generate_wrapping_key(
        &self,
        id: KeyId,
        method: WrapMethod,
    ) -> Result<WrappingKey, DeviceError> {
        let blob = self.with_connection(|connection| {
            Ok(connection.create(templates::hmac_key()?, "HMAC")?.to_der()?)
        })?;
        Ok(WrappingKey { id, method, public_key: None, blob })
    }

    fn wrap(&self, key: &WrappingKey, data_key: &SecretBytes) -> Result<Vec<u8>, DeviceError> {
        let salt = random::bytes::<SALT_BYTES>();
        Ok([&salt[..], &self.derive(key, &salt)?.seal(&[WRAP_CONTEXT], data_key.expose())?]
            .concat())
    }

    fn unwrap(&self, key: &WrappingKey, wrapped: &[u8]) -> Result<SecretBytes, DeviceError> {
        let (salt, sealed) =
            wrapped.split_at_checked(SALT_BYTES).ok_or(DeviceError::Undecryptable)?;
        self.derive(key, salt)?.open(&[WRAP_CONTEXT], sealed)
    }

    /// The TPM stores nothing. The key ends when the last copy of its blob is erased.
    fn destroy(&self, id: KeyId) -> Result<(), DeviceError> {
        self.with_connection(|connection| connection.unload(|loaded| loaded == id))
    }

    fn health(&self) -> Result<(), DeviceError> {
        self.with_connection(Connection::check_alive)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_that_would_be_dropped_is_refused() {
        assert!(TpmSettings::new("swtpm:host=127.0.0.1,port=1").is_ok());
        for tcti in ["swtpm:path=/run/tpm.sock", "mssim:prot=1", "swtpm:port=1,x"] {
            assert!(TpmSettings::new(tcti).is_err(), "{tcti}");
        }
    }
}
