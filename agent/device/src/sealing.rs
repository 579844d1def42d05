//! AES-256-GCM under a key that is in memory.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use keyward_base::secret::SecretBytes;
use zeroize::Zeroizing;

use super::DeviceError;

/// The first byte of sealed data.
const FORMAT: u8 = 1;

#[derive(Clone)]
pub struct DataKey(pub SecretBytes);

impl DataKey {
    pub const BYTES: usize = 32;

    /// Encrypts `value` so that it opens only with the same `context`, which says what it is.
    pub fn seal(&self, context: &[&str], value: &[u8]) -> Result<Vec<u8>, DeviceError> {
        let mut buffer = Zeroizing::new(Vec::with_capacity(value.len() + AES_256_GCM.tag_len()));
        buffer.extend_from_slice(value);
        let nonce = self.cipher()?.seal_in_place_append_tag(associated_data(context), &mut *buffer);
        let nonce = nonce.map_err(|_| DeviceError::Failed("encryption failed".into()))?;
        Ok([&[FORMAT][..], nonce.as_ref(), &buffer].concat())
    }

    pub fn open(&self, context: &[&str], sealed: &[u8]) -> Result<SecretBytes, DeviceError> {
        let parts = sealed.strip_prefix(&[FORMAT]).and_then(<[u8]>::split_first_chunk::<NONCE_LEN>);
        let (nonce, ciphertext) = parts.ok_or(DeviceError::Undecryptable)?;
        let mut buffer = Zeroizing::new(ciphertext.to_vec());
        let value =
            self.cipher()?.open_in_place(Nonce::from(nonce), associated_data(context), &mut buffer);
        let length = value.map_err(|_| DeviceError::Undecryptable)?.len();
        buffer.truncate(length);
        Ok(std::mem::take(&mut *buffer).into())
    }

    fn cipher(&self) -> Result<RandomizedNonceKey, DeviceError> {
        RandomizedNonceKey::new(&AES_256_GCM, self.0.expose())
            .map_err(|_| DeviceError::Undecryptable)
    }
}

/// Each part follows its length, so that no two contexts have the same bytes.
fn associated_data(context: &[&str]) -> Aad<Vec<u8>> {
    let mut bytes = Vec::with_capacity(128);
    bytes.push(FORMAT);
    for part in context {
        bytes.extend((part.len() as u64).to_be_bytes());
        bytes.extend(part.as_bytes());
    }
    Aad::from(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sealed_data_opens_only_unchanged_with_its_key_and_context() {
        let key = DataKey(SecretBytes::random(DataKey::BYTES));
        let sealed = key.seal(&["a", "bc"], b"value").unwrap();
        assert_eq!(key.open(&["a", "bc"], &sealed).unwrap().expose(), b"value");
        assert!(key.open(&["ab", "c"], &sealed).is_err());
        assert!(DataKey(SecretBytes::random(DataKey::BYTES)).open(&["a", "bc"], &sealed).is_err());
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 1;
            assert!(key.open(&["a", "bc"], &changed).is_err());
            assert!(key.open(&["a", "bc"], &sealed[..index]).is_err());
        }
    }
}
