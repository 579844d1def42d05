//! Certificates as they were received or issued.

use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, KeyUsages, SubjectKeyIdentifier};

use super::asn1::Element;
use super::extension::Extensions;
use super::name::Name;
use super::pem::Label;
use super::public_key::PublicKey;
use super::signed::Signed;
use super::validity::Validity;
use super::{Malformed, asn1, pem};

/// Parsed, with its bytes unchanged. Its signature is not yet checked.
#[derive(Clone, Debug)]
pub struct Certificate {
    der: Vec<u8>,
    serial: Vec<u8>,
    pub is_version_1: bool,
    pub issuer: Name,
    pub subject: Name,
    pub validity: Validity,
    pub public_key: PublicKey,
    pub extensions: Extensions,
}

impl Certificate {
    pub fn parse(input: &[u8]) -> Result<Self, Malformed> {
        Self::from_der(pem::decode_one(Label::Certificate, input)?)
    }

    pub fn parse_chain(input: &[u8]) -> Result<Vec<Self>, Malformed> {
        pem::decode_all(Label::Certificate, input)?.into_iter().map(Self::from_der).collect()
    }

    pub fn from_der(der: Vec<u8>) -> Result<Self, Malformed> {
        let signed = Signed::parse(&der, "a certificate")?;
        let fields = signed.content.children(asn1::SEQUENCE)?;
        let is_version_1 = fields.first().is_none_or(|first| first.tag != asn1::context(0));
        let [serial, algorithm, issuer, validity, subject, key, optional @ ..] =
            &fields[usize::from(!is_version_1)..]
        else {
            return Err(Malformed::new("it does not have the structure of a certificate"));
        };
        if algorithm.encoded != signed.algorithm.encoded {
            return Err(Malformed::new("it names two different signature algorithms"));
        }
        let extensions = match optional.iter().find(|field| field.tag == asn1::context(3)) {
            Some(field) => Extensions::parse(Element::parse(field.content)?)?,
            None => Extensions::default(),
        };
        Ok(Self {
            serial: serial.content_of(asn1::INTEGER)?.to_vec(),
            is_version_1,
            issuer: Name::from_der(issuer.encoded)?,
            subject: Name::from_der(subject.encoded)?,
            validity: Validity::parse(*validity)?,
            public_key: PublicKey::from_der(key.encoded)?,
            extensions,
            der,
        })
    }

    pub fn as_der(&self) -> &[u8] {
        &self.der
    }

    pub fn to_pem(&self) -> String {
        pem::encode(Label::Certificate, &self.der)
    }

    /// Foreign serials may be negative or longer than ours.
    pub fn serial_number(&self) -> num_bigint::BigInt {
        num_bigint::BigInt::from_signed_bytes_be(&self.serial)
    }

    /// In whole bytes. For the agent's own certificates, it is the form in their ARNs.
    pub fn hex_serial(&self) -> String {
        hex::encode(
            self.serial.strip_prefix(&[0]).filter(|rest| !rest.is_empty()).unwrap_or(&self.serial),
        )
    }

    pub fn basic_constraints(&self) -> Result<Option<BasicConstraints>, Malformed> {
        self.extensions.decode()
    }

    /// A certificate without a key usage extension allows every use.
    pub fn allows(&self, usage: KeyUsages) -> Result<bool, Malformed> {
        Ok(self.extensions.decode::<KeyUsage>()?.is_none_or(|allowed| allowed.0.contains(usage)))
    }

    /// What the certificates and CRLs that this one signs must carry as their authority's key.
    pub fn key_identifier(&self) -> Result<Vec<u8>, Malformed> {
        let stated = self.extensions.decode::<SubjectKeyIdentifier>()?;
        Ok(stated.map_or_else(
            || self.public_key.identifier(),
            |identifier| identifier.0.as_bytes().to_vec(),
        ))
    }

    /// By name alone; the signature is not checked.
    pub fn has_issued(&self, other: &Self) -> bool {
        self.public_key != other.public_key && other.issuer.matches(&self.subject)
    }

    pub fn is_self_issued(&self) -> bool {
        self.issuer.matches(&self.subject)
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> Result<bool, Malformed> {
        // A collision cannot help to forge a root's signature on itself, but can on anything else.
        if *key != self.public_key {
            self.check_signature_strength()?;
        }
        Signed::parse(&self.der, "a certificate")?.is_signed_by(key)
    }

    pub fn check_signature_strength(&self) -> Result<(), Malformed> {
        Signed::parse(&self.der, "a certificate")?.strong_signature_kind().map(drop)
    }
}
