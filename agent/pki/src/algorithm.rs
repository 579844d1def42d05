//! The kinds of CA key, and the signatures that they make.

use aws_lc_rs::digest;
use const_oid::db::rfc5912;
use der::asn1::ObjectIdentifier;
use der::{Any, Sequence};
use keyward_base::named_enum;
use spki::AlgorithmIdentifierOwned;

named_enum! {
    pub enum KeyAlgorithm {
        Rsa2048 = "RSA_2048",
        Rsa3072 = "RSA_3072",
        Rsa4096 = "RSA_4096",
        P256 = "EC_prime256v1",
        P384 = "EC_secp384r1",
        P521 = "EC_secp521r1",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyShape {
    Rsa { bits: u16 },
    Ec(Curve),
}

impl KeyAlgorithm {
    pub fn shape(self) -> KeyShape {
        match self {
            Self::Rsa2048 => KeyShape::Rsa { bits: 2048 },
            Self::Rsa3072 => KeyShape::Rsa { bits: 3072 },
            Self::Rsa4096 => KeyShape::Rsa { bits: 4096 },
            Self::P256 => KeyShape::Ec(Curve::P256),
            Self::P384 => KeyShape::Ec(Curve::P384),
            Self::P521 => KeyShape::Ec(Curve::P521),
        }
    }

    pub fn can_sign(self, algorithm: SigningAlgorithm) -> bool {
        matches!(self.shape(), KeyShape::Ec(_)) == (algorithm.scheme() == Scheme::Ecdsa)
    }

    pub fn usual_signing_algorithm(self) -> SigningAlgorithm {
        match self {
            Self::Rsa2048 | Self::Rsa3072 | Self::Rsa4096 => SigningAlgorithm::RsaSha256,
            Self::P256 => SigningAlgorithm::EcdsaSha256,
            Self::P384 => SigningAlgorithm::EcdsaSha384,
            Self::P521 => SigningAlgorithm::EcdsaSha512,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    pub const ALL: [Self; 3] = [Self::P256, Self::P384, Self::P521];

    pub fn oid(self) -> ObjectIdentifier {
        match self {
            Self::P256 => rfc5912::SECP_256_R_1,
            Self::P384 => rfc5912::SECP_384_R_1,
            Self::P521 => rfc5912::SECP_521_R_1,
        }
    }

    /// The length of one coordinate, and of each half of a signature.
    pub fn field_bytes(self) -> usize {
        match self {
            Self::P256 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        }
    }
}

named_enum! {
    pub enum SigningAlgorithm {
        EcdsaSha256 = "SHA256WITHECDSA",
        EcdsaSha384 = "SHA384WITHECDSA",
        EcdsaSha512 = "SHA512WITHECDSA",
        RsaSha256 = "SHA256WITHRSA",
        RsaSha384 = "SHA384WITHRSA",
        RsaSha512 = "SHA512WITHRSA",
        PssSha256 = "SHA256WITHRSA_PSS",
        PssSha384 = "SHA384WITHRSA_PSS",
        PssSha512 = "SHA512WITHRSA_PSS",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Ecdsa,
    Pkcs1,
    /// With MGF1 on the same hash, and a salt as long as the digest.
    Pss,
}

impl SigningAlgorithm {
    pub fn scheme(self) -> Scheme {
        match self {
            Self::EcdsaSha256 | Self::EcdsaSha384 | Self::EcdsaSha512 => Scheme::Ecdsa,
            Self::RsaSha256 | Self::RsaSha384 | Self::RsaSha512 => Scheme::Pkcs1,
            Self::PssSha256 | Self::PssSha384 | Self::PssSha512 => Scheme::Pss,
        }
    }

    pub fn hash(self) -> Hash {
        match self {
            Self::EcdsaSha256 | Self::RsaSha256 | Self::PssSha256 => Hash::Sha256,
            Self::EcdsaSha384 | Self::RsaSha384 | Self::PssSha384 => Hash::Sha384,
            Self::EcdsaSha512 | Self::RsaSha512 | Self::PssSha512 => Hash::Sha512,
        }
    }

    pub fn oid(self) -> ObjectIdentifier {
        match self {
            Self::EcdsaSha256 => rfc5912::ECDSA_WITH_SHA_256,
            Self::EcdsaSha384 => rfc5912::ECDSA_WITH_SHA_384,
            Self::EcdsaSha512 => rfc5912::ECDSA_WITH_SHA_512,
            Self::RsaSha256 => rfc5912::SHA_256_WITH_RSA_ENCRYPTION,
            Self::RsaSha384 => rfc5912::SHA_384_WITH_RSA_ENCRYPTION,
            Self::RsaSha512 => rfc5912::SHA_512_WITH_RSA_ENCRYPTION,
            Self::PssSha256 | Self::PssSha384 | Self::PssSha512 => rfc5912::ID_RSASSA_PSS,
        }
    }

    pub fn identifier(self) -> der::Result<AlgorithmIdentifierOwned> {
        let parameters = match self.scheme() {
            Scheme::Ecdsa => None,
            Scheme::Pkcs1 => Some(Any::null()),
            Scheme::Pss => Some(Any::encode_from(&PssParameters::for_hash(self.hash()))?),
        };
        Ok(AlgorithmIdentifierOwned { oid: self.oid(), parameters })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    pub fn digest(self, message: &[u8]) -> digest::Digest {
        digest::digest(self.algorithm(), message)
    }

    pub fn digest_bytes(self) -> usize {
        self.algorithm().output_len()
    }

    pub fn identifier(self) -> AlgorithmIdentifierOwned {
        let oid = match self {
            Self::Sha256 => rfc5912::ID_SHA_256,
            Self::Sha384 => rfc5912::ID_SHA_384,
            Self::Sha512 => rfc5912::ID_SHA_512,
        };
        AlgorithmIdentifierOwned { oid, parameters: Some(Any::null()) }
    }

    fn algorithm(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }
}

/// RSASSA-PSS-params of RFC 4055, without the SHA-1 defaults.
#[derive(Sequence)]
pub(super) struct PssParameters {
    #[asn1(context_specific = "0")]
    hash: AlgorithmIdentifierOwned,
    #[asn1(context_specific = "1")]
    mask: spki::AlgorithmIdentifier<AlgorithmIdentifierOwned>,
    #[asn1(context_specific = "2")]
    salt_bytes: u32,
}

impl PssParameters {
    fn for_hash(hash: Hash) -> Self {
        let mask = spki::AlgorithmIdentifier {
            oid: rfc5912::ID_MGF_1,
            parameters: Some(hash.identifier()),
        };
        Self { hash: hash.identifier(), mask, salt_bytes: hash.digest_bytes() as u32 }
    }

    /// Compares OIDs only, since a hash's NULL parameter may be left out.
    pub(super) fn are_for(&self, hash: Hash) -> bool {
        let oid = hash.identifier().oid;
        self.hash.oid == oid
            && self.mask.oid == rfc5912::ID_MGF_1
            && self.mask.parameters.as_ref().is_some_and(|mask_hash| mask_hash.oid == oid)
            && self.salt_bytes as usize == hash.digest_bytes()
    }
}
