//! Wrapping data keys with AES-GCM in the token, or with RSA-OAEP for tokens that lack it.

use aws_lc_rs::rsa::{
    OAEP_SHA1_MGF1SHA1, OAEP_SHA256_MGF1SHA256, OaepPublicEncryptingKey, PublicEncryptingKey,
};
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsOaepParams, PkcsOaepSource};
use cryptoki::mechanism::{Mechanism, MechanismType};
use keyward_base::random;
use keyward_base::secret::SecretBytes;
use keyward_pki::public_key::PublicKey;

use super::connection::PooledSession;
use super::failure::Failure;
use super::objects;
use super::objects::failed;
use crate::{DeviceError, KeyId, WrapMethod, WrappingKey};

const IV_BYTES: usize = 12;
const TAG_BYTES: usize = 16;

/// Returns the IV's length, the IV that the token really used, and the ciphertext with its tag.
pub fn wrap_gcm(
    pooled: &PooledSession<'_>,
    id: KeyId,
    token_picks_iv: bool,
    data_key: &SecretBytes,
) -> Result<Vec<u8>, Failure> {
    let handle = objects::find(pooled, id, None)?;
    let mut buffer: [u8; IV_BYTES] = if token_picks_iv { [0; IV_BYTES] } else { random::bytes() };
    let output = pooled.session.encrypt(&gcm(&mut buffer)?, handle, data_key.expose())?;

    // A token that picks the IV writes it into the buffer, or appends it to the output.
    let (ciphertext, appended) = output
        .split_at_checked(data_key.expose().len() + TAG_BYTES)
        .ok_or_else(|| failed("its AES-GCM output is too short"))?;
    let iv = if appended.is_empty() { &buffer } else { appended };
    if iv.iter().all(|byte| *byte == 0) {
        return Err(failed("it did not pick a GCM IV, though token_picks_iv says that it does"));
    }
    Ok([&[u8::try_from(iv.len()).map_err(failed)?], iv, ciphertext].concat())
}

pub fn wrap_oaep(
    key: &PublicKey,
    method: WrapMethod,
    data_key: &SecretBytes,
) -> Result<Vec<u8>, DeviceError> {
    let algorithm = if method == WrapMethod::RsaOaepSha1 {
        &OAEP_SHA1_MGF1SHA1
    } else {
        &OAEP_SHA256_MGF1SHA256
    };
    let encrypt = || {
        let key = OaepPublicEncryptingKey::new(PublicEncryptingKey::from_der(&key.to_der()).ok()?)
            .ok()?;
        let mut output = vec![0; key.ciphertext_size()];
        key.encrypt(algorithm, data_key.expose(), &mut output, None)
            .ok()
            .map(|ciphertext| ciphertext.to_vec())
    };
    encrypt().ok_or_else(|| DeviceError::Failed("its RSA key cannot be used for OAEP".into()))
}

pub fn unwrap(
    pooled: &PooledSession<'_>,
    key: &WrappingKey,
    wrapped: &[u8],
) -> Result<SecretBytes, Failure> {
    let handle = objects::find(pooled, key.id, key.public_key.as_ref())?;
    let oaep = |hash, mask| {
        Mechanism::RsaPkcsOaep(PkcsOaepParams::new(hash, mask, PkcsOaepSource::empty()))
    };
    let mut iv;
    let (mechanism, ciphertext) = match key.method {
        WrapMethod::AesGcm => {
            let parts = wrapped
                .split_first()
                .and_then(|(length, rest)| rest.split_at_checked(usize::from(*length)));
            let (stored_iv, ciphertext) = parts
                .filter(|(iv, rest)| iv.len() >= IV_BYTES && rest.len() > TAG_BYTES)
                .ok_or(DeviceError::Undecryptable)?;
            iv = stored_iv.to_vec();
            (gcm(&mut iv)?, ciphertext)
        }
        WrapMethod::RsaOaepSha256 => {
            (oaep(MechanismType::SHA256, PkcsMgfType::MGF1_SHA256), wrapped)
        }
        WrapMethod::RsaOaepSha1 => (oaep(MechanismType::SHA1, PkcsMgfType::MGF1_SHA1), wrapped),
        WrapMethod::TpmHmac => return Err(DeviceError::KeyMissing(key.id).into()),
    };
    match pooled.session.decrypt(&mechanism, handle, ciphertext).map_err(Failure::from) {
        // SoftHSM, for one, reports a bad tag or bad padding as a general error.
        Err(Failure::Unexplained(_)) => {
            pooled.check_alive().and(Err(DeviceError::Undecryptable.into()))
        }
        outcome => outcome.map(SecretBytes::from),
    }
}

fn gcm(iv: &mut [u8]) -> Result<Mechanism<'_>, Failure> {
    Ok(Mechanism::AesGcm(GcmParams::new(iv, b"keyward data key", (TAG_BYTES as u64 * 8).into())?))
}
