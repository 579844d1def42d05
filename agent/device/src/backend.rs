//! What a kind of device must do. Every call blocks, and runs on the device's own threads.

use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};
use keyward_pki::public_key::PublicKey;

use super::{DeviceError, KeyId, SigningKey, WrapMethod, WrappingKey};

pub struct Located {
    /// By which [`Backend::sign`] finds the key.
    pub blob: Vec<u8>,
    /// The id for which [`Backend::destroy`] would remove it, if there is one.
    pub id: Option<KeyId>,
}

pub trait Backend: Send + Sync {
    fn is_tpm(&self) -> bool {
        false
    }

    /// Makes a sensitive, non-extractable key that can only sign.
    fn generate_signing_key(
        &self,
        id: KeyId,
        algorithm: KeyAlgorithm,
    ) -> Result<SigningKey, DeviceError>;

    /// Signs a digest. Returns the signature as X.509 carries it, not yet verified.
    fn sign(
        &self,
        key: &SigningKey,
        algorithm: SigningAlgorithm,
        digest: &[u8],
    ) -> Result<Vec<u8>, DeviceError>;

    /// Finds a key that is to be adopted.
    fn locate(&self, place: &str) -> Result<Located, DeviceError>;

    /// Looks for the key afresh, without using it. `public_key` is absent for a secret key.
    fn find(
        &self,
        id: KeyId,
        public_key: Option<&PublicKey>,
        blob: &[u8],
    ) -> Result<(), DeviceError>;

    /// The methods worth trying, best first.
    fn wrap_methods(&self) -> Vec<WrapMethod>;

    fn generate_wrapping_key(
        &self,
        id: KeyId,
        method: WrapMethod,
    ) -> Result<WrappingKey, DeviceError>;

    fn wrap(&self, key: &WrappingKey, data_key: &SecretBytes) -> Result<Vec<u8>, DeviceError>;

    fn unwrap(&self, key: &WrappingKey, wrapped: &[u8]) -> Result<SecretBytes, DeviceError>;

    /// Removes what the device holds of the key. A key that is not there is no error.
    fn destroy(&self, id: KeyId) -> Result<(), DeviceError>;

    /// Connects and logs in if need be, and makes one cheap call.
    fn health(&self) -> Result<(), DeviceError>;
}
