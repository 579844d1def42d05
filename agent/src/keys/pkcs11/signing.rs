//! Signatures. Hashing is done in software, since the raw mechanisms are the ones all tokens have.

use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsPssParams};
use cryptoki::mechanism::{Mechanism, MechanismType};
use der::asn1::OctetString;
use der::{Encode, Sequence};
use spki::AlgorithmIdentifierOwned;

use super::connection::Lease;
use super::failure::Failure;
use super::objects::{self, failed};
use crate::keys::SigningKey;
use crate::pki::algorithm::{Hash, KeyShape, Scheme, SigningAlgorithm};
use crate::pki::signed::ecdsa_signature;

#[derive(Sequence)]
struct DigestInfo {
    algorithm: AlgorithmIdentifierOwned,
    digest: OctetString,
}

pub fn sign(
    lease: &Lease<'_>,
    key: &SigningKey,
    algorithm: SigningAlgorithm,
    digest: &[u8],
) -> Result<Vec<u8>, Failure> {
    let handle = objects::find(lease, key.id, Some(&key.public_key))?;
    match (key.algorithm.shape(), algorithm.scheme()) {
        (KeyShape::Ec(curve), _) => {
            // ECDSA uses only the leftmost bits, and some tokens refuse a longer input.
            let signature = lease.session.sign(
                &Mechanism::Ecdsa,
                handle,
                &digest[..digest.len().min(curve.field_bytes())],
            )?;
            let (r, s) = signature.split_at(signature.len() / 2);
            ecdsa_signature(r, s).map_err(failed)
        }
        (KeyShape::Rsa { .. }, Scheme::Pss) => {
            let (hash_alg, mgf) = match algorithm.hash() {
                Hash::Sha256 => (MechanismType::SHA256, PkcsMgfType::MGF1_SHA256),
                Hash::Sha384 => (MechanismType::SHA384, PkcsMgfType::MGF1_SHA384),
                Hash::Sha512 => (MechanismType::SHA512, PkcsMgfType::MGF1_SHA512),
            };
            let parameters = PkcsPssParams { hash_alg, mgf, s_len: (digest.len() as u64).into() };
            Ok(lease.session.sign(&Mechanism::RsaPkcsPss(parameters), handle, digest)?)
        }
        (KeyShape::Rsa { .. }, _) => {
            let info = DigestInfo {
                algorithm: algorithm.hash().identifier(),
                digest: OctetString::new(digest).map_err(failed)?,
            };
            Ok(lease.session.sign(&Mechanism::RsaPkcs, handle, &info.to_der().map_err(failed)?)?)
        }
    }
}
