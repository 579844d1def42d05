//! The device boundary. Sessions, handles, PINs and vendor codes stay inside this crate.

use keyward_base::named_enum;

mod backend;
mod device;
mod identity;

mod login;
pub mod pkcs11;
mod sealing;
pub mod tpm;
pub mod workload;

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

pub use backend::Located;
pub use device::{Device, DeviceSettings, Driver};
pub use identity::{is_pinned, unpin};
use keyward_pki::algorithm::KeyAlgorithm;
use keyward_pki::public_key::PublicKey;
pub use login::CredentialSource;
pub use sealing::DataKey;

/// Named for what can be done about each. The text never holds a PIN or key.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DeviceError {
    /// The queue is full; retry shortly.
    #[error("the device is busy")]
    Busy,
    /// Absent, or too slow; it may come back by itself.
    #[error("the device is unavailable: {0}")]
    Unavailable(String),
    /// The operator must attend to the PIN, the password or the device's identity.
    #[error("{0}")]
    Locked(String),
    /// The device lacks this algorithm; retrying will not help.
    #[error("the device does not support {0}")]
    Unsupported(String),
    #[error("the device has no room for another key")]
    Full,
    #[error("the device does not hold key {0}; is it the one that made the key?")]
    KeyMissing(KeyId),
    /// Wrapped or sealed data was changed, moved, or made under another key.
    #[error("stored ciphertext failed its integrity check")]
    Undecryptable,
    /// A signature that the device made did not verify.
    #[error("the device failed: {0}")]
    WrongSignature(String),
    #[error("the device failed: {0}")]
    Failed(String),
}

/// Chosen by the agent before the key is made. In a token it is the key's CKA_ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyId([u8; 16]);

impl KeyId {
    pub fn random() -> Self {
        Self(keyward_base::random::bytes())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for KeyId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// What the agent keeps to use a private key that it cannot see.
#[derive(Clone)]
pub struct SigningKey {
    pub id: KeyId,
    pub algorithm: KeyAlgorithm,
    pub public_key: PublicKey,
    /// A TPM's own encrypted form of the key. For a token, empty, or what finds an adopted key.
    pub blob: Vec<u8>,
}

#[derive(Clone)]
pub struct WrappingKey {
    pub id: KeyId,
    pub method: WrapMethod,
    /// Present for RSA-OAEP, whose wrapping half runs in software.
    pub public_key: Option<PublicKey>,
    pub blob: Vec<u8>,
}

named_enum! {
    pub enum WrapMethod {
        AesGcm = "aes-gcm",
        RsaOaepSha256 = "rsa-oaep-sha256",
        RsaOaepSha1 = "rsa-oaep-sha1",
        TpmHmac = "tpm-hmac",
    }
}

impl WrapMethod {
    /// The method that made a wrapped key.
    pub fn of(wrapped: &[u8]) -> Option<Self> {
        Self::ALL.iter().copied().find(|method| wrapped.first() == Some(&method.tag()))
    }

    /// The first byte of a wrapped key. These numbers are stored.
    fn tag(self) -> u8 {
        match self {
            Self::AesGcm => 1,
            Self::RsaOaepSha256 => 2,
            Self::RsaOaepSha1 => 3,
            Self::TpmHmac => 4,
        }
    }
}

/// The agent's devices by name.
#[derive(Clone)]
pub struct Devices {
    default: Device,
    all: BTreeMap<String, Device>,
}

impl Devices {
    pub fn new(default: Device, others: impl IntoIterator<Item = Device>) -> Self {
        let all = others
            .into_iter()
            .chain([default.clone()])
            .map(|device| (device.name().to_owned(), device));
        Self { all: all.collect(), default }
    }

    pub fn default_device(&self) -> &Device {
        &self.default
    }

    pub fn named(&self, name: &str) -> Result<&Device, DeviceError> {
        self.all
            .get(name)
            .ok_or_else(|| DeviceError::Locked(format!("no device named {name:?} is configured")))
    }

    pub async fn close(&self) {
        for device in self.iter() {
            device.close().await;
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Device> {
        self.all.values()
    }
}
