//! `TPMT_PUBLIC`: a key, with the attributes that its TPM enforces.

use super::reader::{NULL_ALGORITHM, Reader};
use crate::Malformed;
use crate::algorithm::{Curve, Hash};
use crate::public_key::PublicKey;

const RSA: u16 = 0x01;
const ECC: u16 = 0x23;
const AES: u16 = 0x06;
const CFB: u16 = 0x43;
/// RSASSA, RSAPSS, OAEP, ECDSA and ECDH, which each name a hash.
const SCHEMES: [u16; 5] = [0x14, 0x16, 0x17, 0x18, 0x19];

type Attribute = (u32, &'static str);
const FIXED_TPM: Attribute = (1 << 1, "fixedTPM");
const FIXED_PARENT: Attribute = (1 << 4, "fixedParent");
const MADE_INSIDE: Attribute = (1 << 5, "sensitiveDataOrigin");
const RESTRICTED: Attribute = (1 << 16, "restricted");
const DECRYPT: Attribute = (1 << 17, "decrypt");
const SIGN: Attribute = (1 << 18, "sign");

/// What it says is only a claim, until a TPM has vouched for its name.
#[derive(Clone)]
pub struct PublicArea {
    pub key: PublicKey,
    /// The hash of all of it, after the id of that hash.
    pub name: Vec<u8>,
    pub(super) hash: Hash,
    /// The length of the AES key that protects what is sent to it.
    pub(super) aes_bits: Option<u16>,
    attributes: u32,
}

/// It has the attributes of one.
pub struct EndorsementKey(pub(super) PublicArea);

/// It has the attributes of one, so it signs only what its TPM has written.
pub struct AttestationKey(pub(super) PublicArea);

impl PublicArea {
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let kind = reader.u16()?;
        if kind != RSA && kind != ECC {
            return Err(Malformed::new("it is neither an RSA nor an ECC key"));
        }
        let hash_id = Reader(reader.0).array::<2>()?;
        let (hash, attributes, _policy) = (reader.hash()?, reader.u32()?, reader.sized()?);
        let aes_bits = match reader.u16()? {
            NULL_ALGORITHM => None,
            cipher => match (cipher, reader.u16()?, reader.u16()?) {
                (AES, bits @ (128 | 256), CFB) => Some(bits),
                _ => {
                    return Err(Malformed::new("its cipher is not AES-128 or AES-256 in CFB mode"));
                }
            },
        };
        match reader.u16()? {
            NULL_ALGORITHM => {}
            scheme if SCHEMES.contains(&scheme) => drop(reader.hash()?),
            other => return Err(Malformed(format!("its scheme {other:#x} is not supported"))),
        }
        let key = if kind == RSA { rsa_key(&mut reader)? } else { ecc_key(&mut reader)? };
        reader.finish()?;
        let name = [&hash_id, hash.digest(bytes).as_ref()].concat();
        Ok(Self { key, name, hash, aes_bits, attributes })
    }

    /// A key that was made in its TPM and can never leave it, with these further attributes.
    fn require(&self, set: &[Attribute], clear: &[Attribute]) -> Result<(), Malformed> {
        let has = |(bit, _): &&Attribute| self.attributes & bit != 0;
        let mut needed = [FIXED_TPM, FIXED_PARENT, MADE_INSIDE].iter().chain(set);
        match (needed.find(|attribute| !has(attribute)), clear.iter().find(has)) {
            (Some((_, name)), _) => Err(Malformed(format!("it lacks the attribute {name}"))),
            (_, Some((_, name))) => Err(Malformed(format!("it has the attribute {name}"))),
            (None, None) => Ok(()),
        }
    }

    pub(super) fn require_bound_signing_key(&self) -> Result<(), Malformed> {
        self.require(&[SIGN], &[])
    }
}

impl EndorsementKey {
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let area = PublicArea::parse(bytes)?;
        area.require(&[RESTRICTED, DECRYPT], &[SIGN]).map(|()| Self(area))
    }

    /// The SHA-256 of its SubjectPublicKeyInfo, in hex.
    pub fn fingerprint(&self) -> String {
        self.0.key.fingerprint()
    }
}

impl AttestationKey {
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let area = PublicArea::parse(bytes)?;
        area.require(&[RESTRICTED, SIGN], &[DECRYPT]).map(|()| Self(area))
    }
}

fn rsa_key(reader: &mut Reader<'_>) -> Result<PublicKey, Malformed> {
    let (bits, exponent, modulus) = (reader.u16()?, reader.u32()?, reader.sized()?);
    if usize::from(bits) != modulus.len() * 8 {
        return Err(Malformed::new("its modulus does not have the stated length"));
    }
    PublicKey::rsa(modulus, &if exponent == 0 { 65_537 } else { exponent }.to_be_bytes())
}

fn ecc_key(reader: &mut Reader<'_>) -> Result<PublicKey, Malformed> {
    let curve = match reader.u16()? {
        3 => Curve::P256,
        4 => Curve::P384,
        5 => Curve::P521,
        _ => return Err(Malformed::new("its curve is not P-256, P-384 or P-521")),
    };
    if reader.u16()? != NULL_ALGORITHM {
        reader.hash()?;
    }
    let mut point = vec![4];
    for coordinate in [reader.sized()?, reader.sized()?] {
        let padding = curve.field_bytes().checked_sub(coordinate.len());
        point.extend(vec![0; padding.ok_or_else(|| Malformed::new("its point is too long"))?]);
        point.extend(coordinate);
    }
    PublicKey::ec(curve, &point)
}
