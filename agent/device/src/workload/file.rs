//! Keys in files: PEM or DER, plain or encrypted, and PKCS#12.

use anyhow::{Context, anyhow, bail};
use aws_lc_rs::digest;
use aws_lc_rs::digest::Digest;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    EcdsaKeyPair, KeyPair, RsaKeyPair, {self as lc},
};
use der::Decode;
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{Curve, Hash, KeyAlgorithm, KeyShape};
use keyward_pki::asn1::Element;
use keyward_pki::certificate::Certificate;
use keyward_pki::pem;
use keyward_pki::pem::Label;
use keyward_pki::public_key::PublicKey;
use p12_keystore::Pkcs12Archive;
use pkcs8::EncryptedPrivateKeyInfoRef;
use zeroize::Zeroizing;

use super::{Access, Prompt, resized_digest};

pub enum FileKey {
    Rsa(RsaKeyPair),
    Ec(Curve, EcdsaKeyPair),
}

impl FileKey {
    /// A new key, as PKCS#8 in PEM.
    pub fn generate(algorithm: KeyAlgorithm) -> anyhow::Result<Zeroizing<String>> {
        let encoded = |der: &[u8]| Zeroizing::new(pem::encode(Label::PrivateKey, der));
        let size = match algorithm.shape() {
            KeyShape::Ec(curve) => {
                return Ok(encoded(EcdsaKeyPair::generate(ecdsa(curve).0)?.to_pkcs8v1()?.as_ref()));
            }
            KeyShape::Rsa { bits: 2048 } => KeySize::Rsa2048,
            KeyShape::Rsa { bits: 3072 } => KeySize::Rsa3072,
            KeyShape::Rsa { .. } => KeySize::Rsa4096,
        };
        Ok(encoded(RsaKeyPair::generate(size)?.as_der()?.as_ref()))
    }

    pub fn parse(content: &[u8], access: &Access) -> anyhow::Result<Self> {
        if pem::mentions(content, "Proc-Type: 4,ENCRYPTED") {
            bail!("it has OpenSSL's old encryption; convert it with `openssl pkcs8 -topk8`");
        }
        let der = SecretBytes::from(pem::decode_one(Label::PrivateKey, content)?);
        let Ok(encrypted) = EncryptedPrivateKeyInfoRef::from_der(der.expose()) else {
            if access.file_password.is_some() {
                bail!("a password was given, but the key is not encrypted");
            }
            return Self::from_der(der.expose());
        };
        let prompt = Prompt {
            what: "the password of the key file",
            given: access.file_password.as_ref(),
            lockable: None,
        };
        Self::from_der(
            access
                .passwords
                .unlock(prompt, |password| Ok(encrypted.decrypt(password.expose()).ok()))?
                .as_bytes(),
        )
    }

    pub(super) fn public_key(&self) -> anyhow::Result<PublicKey> {
        Ok(match self {
            Self::Rsa(pair) => {
                let public = pair.public_key();
                PublicKey::rsa(
                    public.modulus().big_endian_without_leading_zero(),
                    public.exponent().big_endian_without_leading_zero(),
                )?
            }
            Self::Ec(curve, pair) => PublicKey::ec(*curve, pair.public_key().as_ref())?,
        })
    }

    pub(super) fn sign(&self, hash: Hash, message: &[u8]) -> anyhow::Result<Vec<u8>> {
        match self {
            Self::Rsa(pair) => {
                let padding = match hash {
                    Hash::Sha256 => &lc::RSA_PKCS1_SHA256,
                    Hash::Sha384 => &lc::RSA_PKCS1_SHA384,
                    Hash::Sha512 => &lc::RSA_PKCS1_SHA512,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &aws_lc_rs::rand::SystemRandom::new(), message, &mut signature)?;
                Ok(signature)
            }
            Self::Ec(curve, pair) => {
                let own_hash = ecdsa(*curve).1;
                let digest =
                    resized_digest(hash.digest(message).as_ref(), *curve, own_hash.output_len());
                Ok(pair
                    .sign_digest(&Digest::import_less_safe(&digest, own_hash)?)?
                    .as_ref()
                    .to_vec())
            }
        }
    }

    fn from_der(der: &[u8]) -> anyhow::Result<Self> {
        let rsa =
            RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).ok().map(Self::Rsa);
        let ec = || {
            Curve::ALL.into_iter().find_map(|curve| {
                Some(Self::Ec(curve, EcdsaKeyPair::from_private_key_der(ecdsa(curve).0, der).ok()?))
            })
        };
        rsa.or_else(ec).context(
            "it is not an RSA key of 2048 bits or more, or an EC key on \
            P-256, P-384 or P-521 (if it is encrypted, PBES2 is needed)",
        )
    }
}

/// Reads PKCS#12: the key, its certificate, and the other certificates.
pub fn read_bundle(
    content: &[u8],
    access: &Access,
) -> anyhow::Result<(FileKey, Certificate, Vec<Certificate>)> {
    if !Element::parse(content).is_ok_and(|element| element.content.starts_with(&[2, 1, 3])) {
        bail!("it is neither a certificate nor PKCS#12 in DER");
    }
    let open = |password: &SecretBytes| {
        Pkcs12Archive::from_pkcs12(content, &String::from_utf8_lossy(password.expose())).ok()
    };
    let prompt = Prompt {
        what: "the password of the PKCS#12 file",
        given: access.file_password.as_ref(),
        lockable: None,
    };
    let archive = open(&Vec::new().into())
        .map_or_else(|| access.passwords.unlock(prompt, |password| Ok(open(password))), Ok)?;
    let [bag] = &archive.keys[..] else {
        bail!("it holds {} keys where one belongs", archive.keys.len())
    };
    let key = FileKey::from_der(bag.key.as_der())?;
    let mut others: Vec<_> = archive
        .certs
        .iter()
        .map(|bag| Certificate::from_der(bag.cert.as_der().to_vec()))
        .collect::<Result<_, _>>()?;
    let public_key = key.public_key()?;
    let own = others
        .iter()
        .position(|certificate| certificate.public_key == public_key)
        .ok_or_else(|| anyhow!("it holds no certificate for its key"))?;
    Ok((key, others.remove(own), others))
}

fn ecdsa(curve: Curve) -> (&'static lc::EcdsaSigningAlgorithm, &'static digest::Algorithm) {
    match curve {
        Curve::P256 => (&lc::ECDSA_P256_SHA256_ASN1_SIGNING, &digest::SHA256),
        Curve::P384 => (&lc::ECDSA_P384_SHA384_ASN1_SIGNING, &digest::SHA384),
        Curve::P521 => (&lc::ECDSA_P521_SHA512_ASN1_SIGNING, &digest::SHA512),
    }
}
