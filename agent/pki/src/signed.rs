//! The envelope that certificates, CSRs and CRLs share: content, algorithm, signature.

use const_oid::db::{rfc5912, rfc8410};
use der::asn1::{BitStringRef, ObjectIdentifier, UintRef};
use der::{AnyRef, Decode, Encode, Sequence};
use spki::{AlgorithmIdentifierOwned, AlgorithmIdentifierRef};

use super::Malformed;
use super::algorithm::{Curve, PssParameters, Scheme, SigningAlgorithm};
use super::asn1::Element;
use super::public_key::{KeyKind, PublicKey, SignatureKind, oid_name};

const ECDSA_WITH_SHA_1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.4.1");
/// An older name for SHA-1 with RSA, which Windows tools still write.
const OIW_SHA_1_WITH_RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.14.3.2.29");

/// A signed structure as it was received.
pub struct Signed<'a> {
    pub content: Element<'a>,
    pub algorithm: Element<'a>,
    signature: &'a [u8],
}

impl<'a> Signed<'a> {
    pub fn parse(der: &'a [u8], what: &str) -> Result<Self, Malformed> {
        let [content, algorithm, signature] = Element::parse(der)?.fields(what)?;
        Ok(Self { content, algorithm, signature: signature.bit_string()? })
    }

    pub fn signature_kind(&self) -> Result<SignatureKind, Malformed> {
        let identifier = AlgorithmIdentifierRef::from_der(self.algorithm.encoded)?;
        let pss = || identifier.parameters?.decode_as::<PssParameters>().ok();
        let sha2 = SigningAlgorithm::ALL.iter().find(|algorithm| {
            algorithm.oid() == identifier.oid
                && (algorithm.scheme() != Scheme::Pss
                    || pss().is_some_and(|pss| pss.are_for(algorithm.hash())))
        });
        match (sha2, identifier.oid) {
            (Some(algorithm), _) => Ok(SignatureKind::Sha2(*algorithm)),
            (_, rfc8410::ID_ED_25519) => Ok(SignatureKind::Ed25519),
            (_, rfc5912::SHA_1_WITH_RSA_ENCRYPTION | OIW_SHA_1_WITH_RSA) => {
                Ok(SignatureKind::RsaSha1)
            }
            (_, ECDSA_WITH_SHA_1) => Ok(SignatureKind::EcdsaSha1),
            (_, rfc5912::ID_RSASSA_PSS) => Err(Malformed::new(
                "its RSA-PSS signature must use SHA-2 with a salt as long as the digest (OpenSSL: \
                 -sigopt rsa_pss_saltlen:digest)",
            )),
            (_, other) => Err(Malformed(format!(
                "its signature algorithm {} is not supported",
                oid_name(other)
            ))),
        }
    }

    pub fn strong_signature_kind(&self) -> Result<SignatureKind, Malformed> {
        match self.signature_kind()? {
            SignatureKind::RsaSha1 | SignatureKind::EcdsaSha1 => {
                Err(Malformed::new("it is signed with SHA-1"))
            }
            kind => Ok(kind),
        }
    }

    /// Checks the signature over the bytes received, never over a re-encoding.
    pub fn is_signed_by(&self, key: &PublicKey) -> Result<bool, Malformed> {
        let kind = self.signature_kind()?;
        if kind == SignatureKind::EcdsaSha1
            && matches!(key.kind(), KeyKind::Ec(Curve::P384 | Curve::P521))
        {
            return Err(Malformed::new(
                "SHA-1 is not supported with its curve; use SHA-256 or better",
            ));
        }
        Ok(key.verifies(kind, self.content.encoded, self.signature))
    }
}

/// Encoded content that waits for its signature.
pub struct Unsigned {
    content: Vec<u8>,
    algorithm: SigningAlgorithm,
}

impl Unsigned {
    pub(super) fn new(content: &impl Encode, algorithm: SigningAlgorithm) -> der::Result<Self> {
        Ok(Self { content: content.to_der()?, algorithm })
    }

    pub fn content(&self) -> &[u8] {
        &self.content
    }

    pub fn algorithm(&self) -> SigningAlgorithm {
        self.algorithm
    }

    pub fn with_signature(self, signature: &[u8]) -> der::Result<Vec<u8>> {
        #[derive(Sequence)]
        struct Envelope<'a> {
            content: AnyRef<'a>,
            algorithm: AlgorithmIdentifierOwned,
            signature: BitStringRef<'a>,
        }
        Envelope {
            content: AnyRef::from_der(&self.content)?,
            algorithm: self.algorithm.identifier()?,
            signature: BitStringRef::from_bytes(signature)?,
        }
        .to_der()
    }
}

/// Encodes a device's fixed-width `r` and `s` as the minimal integers that X.509 requires.
pub fn ecdsa_signature(r: &[u8], s: &[u8]) -> der::Result<Vec<u8>> {
    [UintRef::new(r)?, UintRef::new(s)?].to_der()
}

#[cfg(test)]
mod tests {
    #[test]
    fn ecdsa_integers_are_minimal_and_positive() {
        let der = super::ecdsa_signature(&[0, 0, 0x7f], &[0, 0x80, 1]).unwrap();
        assert_eq!(der, [0x30, 8, 2, 1, 0x7f, 2, 3, 0, 0x80, 1]);
    }
}
