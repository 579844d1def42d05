//! The offline key, an RSA pair, under which every data key has a second copy.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{
    OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, OaepPublicEncryptingKey,
    PrivateDecryptingKey, PublicEncryptingKey,
};
use der::Decode;
use keyward_base::files;
use keyward_base::secret::SecretBytes;
use keyward_device::{DataKey, DeviceError};
use keyward_pki::pem;
use keyward_pki::pem::Label;
use keyward_pki::public_key::PublicKey;
use pkcs8::EncryptedPrivateKeyInfoRef;
use zeroize::Zeroizing;

const MIN_BITS: usize = 3072;
const MAX_FILE_BYTES: usize = 64 << 10;

/// The public half, which is all that the agent ever has.
#[derive(Clone)]
pub struct RecoveryKey {
    der: Vec<u8>,
    pub fingerprint: String,
}

/// The private half, for `keyward restore`.
pub struct RecoverySecret {
    key: OaepPrivateDecryptingKey,
    pub fingerprint: String,
}

impl RecoveryKey {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let content = read(path)?;
        ensure!(
            !pem::mentions(content.expose(), "PRIVATE KEY"),
            "it holds a private key, which belongs offline; give the output of `openssl pkey \
             -pubout`"
        );
        let key = PublicKey::from_der(&pem::decode_one(Label::PublicKey, content.expose())?)?;
        match PublicEncryptingKey::from_der(&key.to_der()) {
            Ok(rsa) if rsa.key_size_bits() >= MIN_BITS => {
                Ok(Self { der: key.to_der(), fingerprint: key.fingerprint() })
            }
            _ => bail!("it must be an RSA key of {MIN_BITS} bits or more"),
        }
    }

    pub(super) fn wrap(&self, id: &str, data_key: &DataKey) -> Result<Vec<u8>, DeviceError> {
        let encrypt = || {
            let key = OaepPublicEncryptingKey::new(PublicEncryptingKey::from_der(&self.der).ok()?)
                .ok()?;
            let mut output = vec![0; key.ciphertext_size()];
            Some(
                key.encrypt(
                    &OAEP_SHA256_MGF1SHA256,
                    data_key.0.expose(),
                    &mut output,
                    Some(&label(id)),
                )
                .ok()?
                .to_vec(),
            )
        };
        encrypt().ok_or_else(|| DeviceError::Failed("the recovery key cannot be used".into()))
    }
}

impl RecoverySecret {
    /// `password` is called only if the file is encrypted.
    pub fn read(
        path: &Path,
        password: impl FnOnce() -> anyhow::Result<SecretBytes>,
    ) -> anyhow::Result<Self> {
        let der = SecretBytes::from(pem::decode_one(Label::PrivateKey, read(path)?.expose())?);
        let key = match EncryptedPrivateKeyInfoRef::from_der(der.expose()) {
            Ok(encrypted) => {
                let plain = encrypted
                    .decrypt(password()?.expose())
                    .map_err(|_| anyhow!("the password is wrong"))?;
                PrivateDecryptingKey::from_pkcs8(plain.as_bytes())
            }
            Err(_) => PrivateDecryptingKey::from_pkcs8(der.expose()),
        };
        let key = key
            .ok()
            .context("it is not an RSA key in PKCS#8; `openssl pkcs8 -topk8` converts one")?;
        let fingerprint = PublicKey::from_der(key.public_key().as_der()?.as_ref())?.fingerprint();
        Ok(Self { key: OaepPrivateDecryptingKey::new(key)?, fingerprint })
    }

    pub(super) fn unwrap(&self, id: &str, wrapped: &[u8]) -> Option<DataKey> {
        let mut output = Zeroizing::new(vec![0; self.key.min_output_size()]);
        let data_key = self
            .key
            .decrypt(&OAEP_SHA256_MGF1SHA256, wrapped, &mut output, Some(&label(id)))
            .ok()?;
        Some(DataKey(data_key.to_vec().into()))
    }
}

fn label(id: &str) -> Vec<u8> {
    format!("keyward data key {id}").into_bytes()
}

fn read(path: &Path) -> anyhow::Result<SecretBytes> {
    let content = File::open(path).and_then(|file| files::read_bounded(file, MAX_FILE_BYTES));
    Ok(content.with_context(|| format!("cannot read {}", path.display()))?.into())
}
