//! Signatures with a loaded key.

use keyward_pki::algorithm::{Hash, Scheme, SigningAlgorithm};
use keyward_pki::signed::ecdsa_signature;
use tss_esapi::constants::tss::{TPM2_RH_NULL, TPM2_ST_HASHCHECK};
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::structures::{HashScheme, Signature, SignatureScheme};
use tss_esapi::tss2_esys::TPMT_TK_HASHCHECK;
use tss_esapi::{Context, Error};

use super::failure;
use super::failure::{Failure, failed};

pub fn sign(
    context: &mut Context,
    key: KeyHandle,
    algorithm: SigningAlgorithm,
    digest: &[u8],
) -> Result<Signature, Error> {
    let hash_scheme = HashScheme::new(hash_algorithm(algorithm.hash()));
    let scheme = match algorithm.scheme() {
        Scheme::Ecdsa => SignatureScheme::EcDsa { hash_scheme },
        Scheme::Pkcs1 => SignatureScheme::RsaSsa { hash_scheme },
        Scheme::Pss => SignatureScheme::RsaPss { hash_scheme },
    };
    // An unrestricted key signs any digest, so the proof that the TPM hashed it may be empty.
    let no_ticket = TPMT_TK_HASHCHECK {
        tag: TPM2_ST_HASHCHECK,
        hierarchy: TPM2_RH_NULL,
        digest: Default::default(),
    };
    context.sign(key, digest.try_into()?, scheme, no_ticket.try_into()?)
}

/// The outcome of [`sign`] as X.509 carries it.
pub fn encoded(
    outcome: Result<Signature, Error>,
    algorithm: SigningAlgorithm,
) -> Result<Vec<u8>, Failure> {
    match outcome.map_err(|error| failure::of_algorithm(error, algorithm.name()))? {
        Signature::RsaSsa(rsa) | Signature::RsaPss(rsa) => Ok(rsa.signature().to_vec()),
        Signature::EcDsa(ec) => ecdsa_signature(ec.signature_r(), ec.signature_s()).map_err(failed),
        _ => Err(failed("it made another kind of signature")),
    }
}

pub fn hash_algorithm(hash: Hash) -> HashingAlgorithm {
    match hash {
        Hash::Sha256 => HashingAlgorithm::Sha256,
        Hash::Sha384 => HashingAlgorithm::Sha384,
        Hash::Sha512 => HashingAlgorithm::Sha512,
    }
}
