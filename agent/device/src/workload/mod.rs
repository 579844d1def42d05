//! A workload's own key, as the credential helper uses it. The agent never does.
//!
//! Every signature opens its device afresh and lets go of it, so nothing is held between refreshes.

mod file;
mod passwords;

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
pub use file::{FileKey, read_bundle};
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{Curve, Hash, Scheme, SigningAlgorithm};
use keyward_pki::public_key::{KeyKind, PublicKey, SignatureKind};
pub use passwords::{Passwords, Prompt};

use super::pkcs11::workload::{
    ObjectUri, {self as token},
};
use super::tpm::workload::TpmKey;

const MAX_FILE_BYTES: usize = 1 << 20;

/// What it takes to reach a key, beyond its name.
#[derive(Default)]
pub struct Access {
    pub pkcs11_module: Option<PathBuf>,
    pub reuse_pin: bool,
    /// A device's path, a Unix socket or a TCTI.
    pub tpm: Option<String>,
    /// Empty if the key is known to have none.
    pub tpm_password: Option<SecretBytes>,
    pub file_password: Option<SecretBytes>,
    pub passwords: Passwords,
}

pub enum WorkloadKey {
    File(FileKey),
    Token(ObjectUri),
    Tpm(TpmKey),
}

impl WorkloadKey {
    /// `name` is a `pkcs11:` URI, a `handle:` or a file.
    pub fn named(name: &str, access: &Access) -> anyhow::Result<Self> {
        if ObjectUri::is_one(name) {
            return name.parse().map(Self::Token);
        }
        if let Some(handle) = name.strip_prefix("handle:") {
            return TpmKey::at_handle(handle).map(Self::Tpm);
        }
        let content = read(Path::new(name))?;
        let key = match TpmKey::from_file(content.expose()) {
            Some(key) => key.map(Self::Tpm),
            None => FileKey::parse(content.expose(), access).map(Self::File),
        };
        key.with_context(|| format!("cannot use the key in {name}"))
    }

    /// A token is not asked: it need not hold the public half.
    pub fn public_key(&self, access: &Access) -> anyhow::Result<Option<PublicKey>> {
        match self {
            Self::File(key) => key.public_key().map(Some),
            Self::Token(_) => Ok(None),
            Self::Tpm(key) => key.public_key(access).map(Some),
        }
    }

    /// PKCS#1 v1.5 or ECDSA. With `expected`, returns only a signature that it verifies.
    pub fn sign(
        &self,
        hash: Hash,
        message: &[u8],
        expected: Option<&PublicKey>,
        access: &Access,
    ) -> anyhow::Result<Vec<u8>> {
        let verifies = |signature: &[u8]| {
            expected.is_none_or(|key| {
                key.verifies(
                    SignatureKind::Sha2(plain_algorithm(key.kind(), hash)),
                    message,
                    signature,
                )
            })
        };
        let signature = match self {
            Self::File(key) => key.sign(hash, message)?,
            Self::Token(uri) => {
                token::sign(uri, hash, message, access, expected.map(|_| &verifies as _))?
            }
            Self::Tpm(key) => key.sign(hash, message, access)?,
        };
        if !verifies(&signature) {
            bail!("the private key does not belong to the certificate");
        }
        Ok(signature)
    }
}

pub fn plain_algorithm(key: KeyKind, hash: Hash) -> SigningAlgorithm {
    let scheme = if key == KeyKind::Rsa { Scheme::Pkcs1 } else { Scheme::Ecdsa };
    let fits =
        |algorithm: &&SigningAlgorithm| algorithm.scheme() == scheme && algorithm.hash() == hash;
    *SigningAlgorithm::ALL.iter().find(fits).expect("every scheme comes with every hash")
}

pub fn read(path: &Path) -> anyhow::Result<SecretBytes> {
    let content = std::fs::File::open(path)
        .and_then(|file| keyward_base::files::read_bounded(file, MAX_FILE_BYTES));
    content.map(SecretBytes::from).with_context(|| format!("cannot read {}", path.display()))
}

/// The `length` bytes that ECDSA on `curve` reads as the same number as `digest`.
///
/// For signers that tie each curve to one hash, while Roles Anywhere uses SHA-256 with all.
pub(super) fn resized_digest(digest: &[u8], curve: Curve, length: usize) -> Vec<u8> {
    let number = &digest[..digest.len().min(curve.field_bytes())];
    let mut resized =
        [&vec![0; length.min(curve.field_bytes()).saturating_sub(number.len())], number].concat();
    resized.resize(length, 0);
    resized
}
