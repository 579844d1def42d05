//! Signatures. Hashing is done in software, since the raw mechanisms are the ones all tokens have.

use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::ObjectHandle;
use cryptoki::session::Session;
use der::asn1::OctetString;
use der::{Encode, Sequence};
use keyward_pki::algorithm::{Hash, Scheme, SigningAlgorithm};
use keyward_pki::public_key::KeyKind;
use keyward_pki::signed::ecdsa_signature;
use spki::AlgorithmIdentifierOwned;

use super::connection::PooledSession;
use super::failure::Failure;
use super::objects;
use super::objects::failed;
use crate::SigningKey;

#[derive(Sequence)]
struct DigestInfo {
    algorithm: AlgorithmIdentifierOwned,
    digest: OctetString,
}

pub fn sign(
    pooled: &PooledSession<'_>,
    key: &SigningKey,
    algorithm: SigningAlgorithm,
    digest: &[u8],
) -> Result<Vec<u8>, Failure> {
    let handle = if key.blob.is_empty() {
        objects::find(pooled, key.id, Some(&key.public_key))?
    } else {
        super::adopted::find(pooled, key)?
    };
    sign_digest(&pooled.session, handle, key.public_key.kind(), algorithm, digest)
}

pub fn sign_digest(
    session: &Session,
    handle: ObjectHandle,
    kind: KeyKind,
    algorithm: SigningAlgorithm,
    digest: &[u8],
) -> Result<Vec<u8>, Failure> {
    match (kind, algorithm.scheme()) {
        (KeyKind::Ec(curve), _) => {
            // ECDSA uses only the leftmost bits, and some tokens refuse a longer input.
            let signature = session.sign(
                &Mechanism::Ecdsa,
                handle,
                &digest[..digest.len().min(curve.field_bytes())],
            )?;
            encode_ecdsa(&signature).map_err(failed)
        }
        (_, Scheme::Pss) => {
            let (hash_alg, mgf) = match algorithm.hash() {
                Hash::Sha256 => (MechanismType::SHA256, PkcsMgfType::MGF1_SHA256),
                Hash::Sha384 => (MechanismType::SHA384, PkcsMgfType::MGF1_SHA384),
                Hash::Sha512 => (MechanismType::SHA512, PkcsMgfType::MGF1_SHA512),
            };
            let parameters = PkcsPssParams { hash_alg, mgf, s_len: (digest.len() as u64).into() };
            Ok(session.sign(&Mechanism::RsaPkcsPss(parameters), handle, digest)?)
        }
        _ => {
            let info = DigestInfo {
                algorithm: algorithm.hash().identifier(),
                digest: OctetString::new(digest).map_err(failed)?,
            };
            Ok(session.sign(&Mechanism::RsaPkcs, handle, &info.to_der().map_err(failed)?)?)
        }
    }
}

/// A token gives `r` and `s` side by side.
pub fn encode_ecdsa(signature: &[u8]) -> der::Result<Vec<u8>> {
    let (r, s) = signature.split_at(signature.len() / 2);
    ecdsa_signature(r, s)
}
