//! Public keys that are known to be well formed and strong enough.

use aws_lc_rs::digest;
use aws_lc_rs::signature::{
    ParsedPublicKey, UnparsedPublicKey, VerificationAlgorithm, {self as lc},
};
use const_oid::db::{DB, rfc5912, rfc8410};
use der::asn1::{BitString, ObjectIdentifier, UintRef};
use der::{Any, Decode, Encode, Sequence};
use spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

use super::Malformed;
use super::algorithm::{Curve, Hash, KeyAlgorithm, KeyShape, Scheme, SigningAlgorithm};

const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;
/// Ed25519's points of order 1, 2, 4 and 8, without the sign bit. The last two are 0 and 1 unreduced.
const SMALL_ORDER_POINTS: [&str; 7] = [
    "0100000000000000000000000000000000000000000000000000000000000000",
    "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "0000000000000000000000000000000000000000000000000000000000000000",
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
    "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    info: SubjectPublicKeyInfoOwned,
    kind: KeyKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    Rsa,
    Ec(Curve),
    Ed25519,
}

/// The signatures that can be checked: more than a CA here can make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignatureKind {
    Sha2(SigningAlgorithm),
    Ed25519,
    RsaSha1,
    EcdsaSha1,
}

#[derive(Sequence)]
struct RsaPublicKey<'a> {
    modulus: UintRef<'a>,
    exponent: UintRef<'a>,
}

impl PublicKey {
    /// Reads a SubjectPublicKeyInfo.
    pub fn from_der(der: &[u8]) -> Result<Self, Malformed> {
        Self::checked(SubjectPublicKeyInfoOwned::from_der(der)?)
    }

    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self, Malformed> {
        let key =
            RsaPublicKey { modulus: UintRef::new(modulus)?, exponent: UintRef::new(exponent)? };
        Self::assemble(rfc5912::RSA_ENCRYPTION, Any::null(), &key.to_der()?)
    }

    /// Takes an uncompressed SEC 1 point.
    pub fn ec(curve: Curve, point: &[u8]) -> Result<Self, Malformed> {
        Self::assemble(rfc5912::ID_EC_PUBLIC_KEY, Any::encode_from(&curve.oid())?, point)
    }

    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    /// `None` unless a CA can have such a key.
    pub fn key_algorithm(&self) -> Option<KeyAlgorithm> {
        let shape = match self.kind {
            KeyKind::Rsa => KeyShape::Rsa {
                bits: u16::try_from(
                    RsaPublicKey::from_der(self.bits()).ok()?.modulus.as_bytes().len() * 8,
                )
                .ok()?,
            },
            KeyKind::Ec(curve) => KeyShape::Ec(curve),
            KeyKind::Ed25519 => return None,
        };
        KeyAlgorithm::ALL.iter().copied().find(|algorithm| algorithm.shape() == shape)
    }

    /// False for a compressed point, and for an RSA key without its NULL parameter.
    pub fn has_usual_encoding(&self) -> bool {
        match self.kind {
            KeyKind::Rsa => self.info.algorithm.parameters == Some(Any::null()),
            KeyKind::Ec(_) => self.bits().starts_with(&[4]),
            KeyKind::Ed25519 => self.info.algorithm.parameters.is_none(),
        }
    }

    pub fn info(&self) -> &SubjectPublicKeyInfoOwned {
        &self.info
    }

    pub fn to_der(&self) -> Vec<u8> {
        self.info.to_der().expect("a key that passed its checks can be encoded")
    }

    /// The key identifier of RFC 5280, section 4.2.1.2, method 1.
    pub fn identifier(&self) -> Vec<u8> {
        digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, self.bits()).as_ref().to_vec()
    }

    /// The SHA-256 of its DER, in hex.
    pub fn fingerprint(&self) -> String {
        hex::encode(digest::digest(&digest::SHA256, &self.to_der()))
    }

    #[must_use]
    pub fn verifies(&self, kind: SignatureKind, message: &[u8], signature: &[u8]) -> bool {
        verifier(self.kind, kind).is_some_and(|algorithm| {
            UnparsedPublicKey::new(algorithm, self.bits()).verify(message, signature).is_ok()
        })
    }

    fn bits(&self) -> &[u8] {
        self.info.subject_public_key.raw_bytes()
    }

    fn assemble(oid: ObjectIdentifier, parameters: Any, bits: &[u8]) -> Result<Self, Malformed> {
        let algorithm = AlgorithmIdentifierOwned { oid, parameters: Some(parameters) };
        Self::checked(SubjectPublicKeyInfoOwned {
            algorithm,
            subject_public_key: BitString::from_bytes(bits)?,
        })
    }

    fn checked(info: SubjectPublicKeyInfoOwned) -> Result<Self, Malformed> {
        let bits = info
            .subject_public_key
            .as_bytes()
            .ok_or_else(|| Malformed::new("its key ends in part of a byte"))?;
        let (kind, algorithm): (_, &'static dyn VerificationAlgorithm) = match info.algorithm.oid {
            rfc5912::RSA_ENCRYPTION => {
                check_rsa_size(bits)?;
                (KeyKind::Rsa, &lc::RSA_PKCS1_2048_8192_SHA256)
            }
            rfc5912::ID_EC_PUBLIC_KEY => {
                let curve = named_curve(info.algorithm.parameters.as_ref())?;
                // The library would also take a whole key structure here, which no peer does.
                if !matches!(bits, [2..=4, ..]) {
                    return Err(Malformed::new("its EC key is not a point"));
                }
                (KeyKind::Ec(curve), ecdsa(curve, Hash::Sha256))
            }
            rfc8410::ID_ED_25519 if bits.len() == 32 => {
                check_ed25519_order(bits)?;
                (KeyKind::Ed25519, &lc::ED25519)
            }
            other => {
                return Err(Malformed(format!(
                    "its key type {} is not supported; use RSA, EC or Ed25519",
                    oid_name(other)
                )));
            }
        };
        ParsedPublicKey::new(algorithm, bits)
            .map_err(|_| Malformed::new("its public key is invalid"))?;
        Ok(Self { info, kind })
    }
}

pub(super) fn oid_name(oid: ObjectIdentifier) -> String {
    DB.by_oid(&oid).map_or_else(|| oid.to_string(), str::to_owned)
}

fn check_rsa_size(key: &[u8]) -> Result<(), Malformed> {
    let modulus = RsaPublicKey::from_der(key)?.modulus.as_bytes();
    let bits = modulus.len() * 8 - modulus.first().map_or(0, |byte| byte.leading_zeros() as usize);
    if !RSA_BITS.contains(&bits) {
        let fault = if bits < *RSA_BITS.start() { "weak" } else { "large" };
        return Err(Malformed(format!(
            "its RSA key of {bits} bits is too {fault}; use 2048 to 8192 bits"
        )));
    }
    Ok(())
}

fn check_ed25519_order(key: &[u8]) -> Result<(), Malformed> {
    let mut y = key.to_vec();
    if let Some(last) = y.last_mut() {
        *last &= 0x7f;
    }
    if SMALL_ORDER_POINTS.contains(&hex::encode(y).as_str()) {
        return Err(Malformed::new("its Ed25519 key is weak: anyone can sign for it"));
    }
    Ok(())
}

fn named_curve(parameters: Option<&Any>) -> Result<Curve, Malformed> {
    let oid: ObjectIdentifier =
        parameters.and_then(|parameters| parameters.decode_as().ok()).ok_or_else(|| {
            Malformed::new(
                "its EC key does not name its curve (RFC 5480 forbids explicit parameters)",
            )
        })?;
    let curve = Curve::ALL.into_iter().find(|curve| curve.oid() == oid);
    curve.ok_or_else(|| {
        Malformed(format!(
            "its curve {} is not supported; use P-256, P-384 or P-521",
            oid_name(oid)
        ))
    })
}

fn verifier(key: KeyKind, signature: SignatureKind) -> Option<&'static dyn VerificationAlgorithm> {
    Some(match (key, signature) {
        (KeyKind::Ed25519, SignatureKind::Ed25519) => &lc::ED25519,
        (KeyKind::Rsa, SignatureKind::RsaSha1) => &lc::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
        (KeyKind::Ec(Curve::P256), SignatureKind::EcdsaSha1) => &lc::ECDSA_P256_SHA1_ASN1,
        (KeyKind::Ec(curve), SignatureKind::Sha2(algorithm))
            if algorithm.scheme() == Scheme::Ecdsa =>
        {
            ecdsa(curve, algorithm.hash())
        }
        (KeyKind::Rsa, SignatureKind::Sha2(algorithm)) => {
            match (algorithm.scheme(), algorithm.hash()) {
                (Scheme::Pkcs1, Hash::Sha256) => &lc::RSA_PKCS1_2048_8192_SHA256,
                (Scheme::Pkcs1, Hash::Sha384) => &lc::RSA_PKCS1_2048_8192_SHA384,
                (Scheme::Pkcs1, Hash::Sha512) => &lc::RSA_PKCS1_2048_8192_SHA512,
                (Scheme::Pss, Hash::Sha256) => &lc::RSA_PSS_2048_8192_SHA256,
                (Scheme::Pss, Hash::Sha384) => &lc::RSA_PSS_2048_8192_SHA384,
                (Scheme::Pss, Hash::Sha512) => &lc::RSA_PSS_2048_8192_SHA512,
                (Scheme::Ecdsa, _) => return None,
            }
        }
        _ => return None,
    })
}

fn ecdsa(curve: Curve, hash: Hash) -> &'static dyn VerificationAlgorithm {
    match (curve, hash) {
        (Curve::P256, Hash::Sha256) => &lc::ECDSA_P256_SHA256_ASN1,
        (Curve::P256, Hash::Sha384) => &lc::ECDSA_P256_SHA384_ASN1,
        (Curve::P256, Hash::Sha512) => &lc::ECDSA_P256_SHA512_ASN1,
        (Curve::P384, Hash::Sha256) => &lc::ECDSA_P384_SHA256_ASN1,
        (Curve::P384, Hash::Sha384) => &lc::ECDSA_P384_SHA384_ASN1,
        (Curve::P384, Hash::Sha512) => &lc::ECDSA_P384_SHA512_ASN1,
        (Curve::P521, Hash::Sha256) => &lc::ECDSA_P521_SHA256_ASN1,
        (Curve::P521, Hash::Sha384) => &lc::ECDSA_P521_SHA384_ASN1,
        (Curve::P521, Hash::Sha512) => &lc::ECDSA_P521_SHA512_ASN1,
    }
}
