//! The outcome of `TPM2_Certify`: an attestation key's word that another key is in its TPM.

use aws_lc_rs::constant_time::verify_slices_are_equal;

use super::reader::Reader;
use super::{AttestationKey, PublicArea};
use crate::Malformed;
use crate::algorithm::{Scheme, SigningAlgorithm};
use crate::public_key::{PublicKey, SignatureKind};
use crate::signed::ecdsa_signature;

/// A restricted key signs nothing from outside that starts like this.
const WRITTEN_BY_TPM: u32 = 0xff54_4347;
const CERTIFY: u16 = 0x8017;

pub struct Certification {
    /// The certified key's `TPMT_PUBLIC`.
    pub public_area: Vec<u8>,
    /// A `TPMS_ATTEST`.
    pub statement: Vec<u8>,
    /// A `TPMT_SIGNATURE`.
    pub signature: Vec<u8>,
}

impl Certification {
    /// Returns the key that was made in the signer's TPM and cannot leave it.
    pub fn verify(&self, signer: &AttestationKey, nonce: &[u8]) -> Result<PublicKey, Malformed> {
        let blame =
            |what: &'static str| move |fault| Malformed(format!("{what} is refused: {fault}"));
        self.check_signature(signer).map_err(blame("the statement's signature"))?;
        let area = PublicArea::parse(&self.public_area)
            .and_then(|area| area.require_bound_signing_key().map(|()| area))
            .map_err(blame("the certified key"))?;
        self.check_statement(&area, nonce).map_err(blame("the statement"))?;
        Ok(area.key)
    }

    fn check_signature(&self, signer: &AttestationKey) -> Result<(), Malformed> {
        let mut reader = Reader(&self.signature);
        let (scheme, hash) = (reader.u16()?, reader.hash()?);
        let (scheme, signature) = match scheme {
            0x14 => (Scheme::Pkcs1, reader.sized()?.to_vec()),
            0x16 => (Scheme::Pss, reader.sized()?.to_vec()),
            0x18 => (Scheme::Ecdsa, ecdsa_signature(reader.sized()?, reader.sized()?)?),
            other => return Err(Malformed(format!("its scheme {other:#x} is not supported"))),
        };
        reader.finish()?;
        let verifies = SigningAlgorithm::ALL.iter().any(|algorithm| {
            (algorithm.scheme(), algorithm.hash()) == (scheme, hash)
                && signer.0.key.verifies(
                    SignatureKind::Sha2(*algorithm),
                    &self.statement,
                    &signature,
                )
        });
        if verifies { Ok(()) } else { Err(Malformed::new("the attestation key did not make it")) }
    }

    /// One part of [`Self::verify`], which a fuzzer could not reach behind the signature.
    pub fn check_statement(&self, area: &PublicArea, nonce: &[u8]) -> Result<(), Malformed> {
        let mut reader = Reader(&self.statement);
        if (reader.u32()?, reader.u16()?) != (WRITTEN_BY_TPM, CERTIFY) {
            return Err(Malformed::new("it is not a TPM's certification of a key"));
        }
        let (_signer, extra_data) = (reader.sized()?, reader.sized()?);
        let _clock_and_firmware = reader.array::<25>()?;
        let (name, _qualified_name) = (reader.sized()?, reader.sized()?);
        reader.finish()?;
        if verify_slices_are_equal(extra_data, nonce).is_err() {
            return Err(Malformed::new("it does not hold the challenge's nonce"));
        }
        if name == area.name { Ok(()) } else { Err(Malformed::new("it is about another key")) }
    }
}
