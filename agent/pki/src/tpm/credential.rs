//! `TPM2_MakeCredential`, as part 1 of the TPM specification defines it under "Credential Protection".

use aws_lc_rs::cipher::{self, EncryptingKey, EncryptionContext, UnboundCipherKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::kdf::{self, KbkdfCtrHmacAlgorithmId as Kbkdf, SskdfDigestAlgorithmId as Sskdf};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{self, OaepPublicEncryptingKey, PublicEncryptingKey};
use aws_lc_rs::{agreement, hmac};
use keyward_base::secret::SecretBytes;

use super::reader::sized;
use super::{AttestationKey, EndorsementKey, PublicArea};
use crate::Malformed;
use crate::algorithm::{Curve, Hash};
use crate::public_key::KeyKind;

const IDENTITY: &[u8] = b"IDENTITY\0";

/// What `TPM2_ActivateCredential` takes, each without its length.
pub struct Credential {
    pub blob: Vec<u8>,
    pub encrypted_seed: Vec<u8>,
}

/// Encrypts `secret`, of at most 32 bytes, so that only a TPM with both keys gives it back.
pub fn make_credential(
    endorsement: &EndorsementKey,
    attestation: &AttestationKey,
    secret: &SecretBytes,
) -> Result<Credential, Malformed> {
    protect(&endorsement.0, &attestation.0.name, secret)
        .map_err(|_| Malformed::new("nothing can be encrypted to the endorsement key"))
}

fn protect(to: &PublicArea, name: &[u8], secret: &SecretBytes) -> Result<Credential, Unspecified> {
    let (seed, encrypted_seed) = match to.key.kind() {
        KeyKind::Rsa => seed_by_oaep(to)?,
        KeyKind::Ec(curve) => seed_by_ecdh(to, curve)?,
        KeyKind::Ed25519 => return Err(Unspecified),
    };
    let (kdf, mac) = match to.hash {
        Hash::Sha256 => (Kbkdf::Sha256, hmac::HMAC_SHA256),
        Hash::Sha384 => (Kbkdf::Sha384, hmac::HMAC_SHA384),
        Hash::Sha512 => (Kbkdf::Sha512, hmac::HMAC_SHA512),
    };
    // The specification's KDFa is the counter mode of SP 800-108.
    let derive = |label: &[u8], context: &[u8], bytes: usize| {
        let (mut key, bits) = (vec![0; bytes], (bytes as u32 * 8).to_be_bytes());
        let kdf = kdf::get_kbkdf_ctr_hmac_algorithm(kdf).ok_or(Unspecified)?;
        kdf::kbkdf_ctr_hmac(kdf, seed.expose(), &[label, context, &bits].concat(), &mut key)
            .map(|()| SecretBytes::from(key))
    };
    let aes =
        if to.aes_bits.ok_or(Unspecified)? == 128 { &cipher::AES_128 } else { &cipher::AES_256 };
    let aes_key = derive(b"STORAGE\0", name, usize::from(to.aes_bits.unwrap_or(0) / 8))?;
    let mut encrypted = sized(secret.expose());
    // The key is used once, so the specification fixes the IV.
    EncryptingKey::cfb128(UnboundCipherKey::new(aes, aes_key.expose())?)?
        .less_safe_encrypt(&mut encrypted, EncryptionContext::Iv128([0; 16].into()))?;
    let mac_key =
        hmac::Key::new(mac, derive(b"INTEGRITY\0", &[], to.hash.digest_bytes())?.expose());
    let tag = hmac::sign(&mac_key, &[&encrypted, name].concat());
    Ok(Credential { blob: [sized(tag.as_ref()), encrypted].concat(), encrypted_seed })
}

fn seed_by_oaep(to: &PublicArea) -> Result<(SecretBytes, Vec<u8>), Unspecified> {
    let padding = match to.hash {
        Hash::Sha256 => &rsa::OAEP_SHA256_MGF1SHA256,
        Hash::Sha384 => &rsa::OAEP_SHA384_MGF1SHA384,
        Hash::Sha512 => &rsa::OAEP_SHA512_MGF1SHA512,
    };
    let key = OaepPublicEncryptingKey::new(PublicEncryptingKey::from_der(&to.key.to_der())?)?;
    let (seed, mut buffer) =
        (SecretBytes::random(to.hash.digest_bytes()), vec![0; key.ciphertext_size()]);
    let encrypted = key.encrypt(padding, seed.expose(), &mut buffer, Some(IDENTITY))?.to_vec();
    Ok((seed, encrypted))
}

fn seed_by_ecdh(to: &PublicArea, curve: Curve) -> Result<(SecretBytes, Vec<u8>), Unspecified> {
    let algorithm = match curve {
        Curve::P256 => &agreement::ECDH_P256,
        Curve::P384 => &agreement::ECDH_P384,
        Curve::P521 => &agreement::ECDH_P521,
    };
    let kdf = match to.hash {
        Hash::Sha256 => Sskdf::Sha256,
        Hash::Sha384 => Sskdf::Sha384,
        Hash::Sha512 => Sskdf::Sha512,
    };
    let ours = agreement::EphemeralPrivateKey::generate(algorithm, &SystemRandom::new())?;
    let (our_point, their_point) =
        (ours.compute_public_key()?, to.key.info().subject_public_key.raw_bytes());
    let (our_x, our_y) = coordinates(our_point.as_ref(), curve)?;
    let info = [IDENTITY, our_x, coordinates(their_point, curve)?.0].concat();
    let theirs = agreement::UnparsedPublicKey::new(algorithm, their_point);
    // The specification's KDFe is the one-step derivation of SP 800-56C.
    agreement::agree_ephemeral(ours, theirs, Unspecified, |shared| {
        let mut seed = vec![0; to.hash.digest_bytes()];
        kdf::sskdf_digest(
            kdf::get_sskdf_digest_algorithm(kdf).ok_or(Unspecified)?,
            shared,
            &info,
            &mut seed,
        )?;
        Ok((seed.into(), [sized(our_x), sized(our_y)].concat()))
    })
}

fn coordinates(point: &[u8], curve: Curve) -> Result<(&[u8], &[u8]), Unspecified> {
    point.get(1..).and_then(|both| both.split_at_checked(curve.field_bytes())).ok_or(Unspecified)
}
