//! Certificate signing requests (RFC 2986).

use const_oid::db::{rfc4519, rfc5912};
use der::asn1::ObjectIdentifier;
use der::{Any, Encode, Sequence, Tag};
use spki::SubjectPublicKeyInfoOwned;

use super::algorithm::SigningAlgorithm;
use super::asn1::Element;
use super::extension::Extensions;
use super::general_name::tagged;
use super::name::Name;
use super::pem::Label;
use super::public_key::PublicKey;
use super::signed::{Signed, Unsigned};
use super::{Malformed, asn1, pem};

/// Where older Windows tools put the requested extensions.
const MICROSOFT_EXTENSIONS: ObjectIdentifier =
    ObjectIdentifier::new_unwrap("1.3.6.1.4.1.311.2.1.14");
const MAX_COMMON_NAME_CHARS: usize = 64;

/// A request whose signature has been verified. Only [`Csr::parse`] makes one.
#[derive(Debug)]
pub struct Csr {
    subject: Name,
    public_key: PublicKey,
    extensions: Extensions,
}

impl Csr {
    pub fn parse(input: &[u8]) -> Result<Self, Malformed> {
        let der = pem::decode_one(Label::Request, input)?;
        let signed = Signed::parse(&der, "a certificate request")?;
        let (version, subject, key, attributes) = match signed.content.children(asn1::SEQUENCE)?[..]
        {
            [version, subject, key] => (version, subject, key, None),
            [version, subject, key, attributes] => (version, subject, key, Some(attributes)),
            _ => {
                return Err(Malformed::new(
                    "it does not have the structure of a certificate request",
                ));
            }
        };
        // Only 0 is defined. Old OpenSSL clients wrote nothing, and some tools write X.509's 1 or 2.
        if !matches!(version.content_of(asn1::INTEGER)?, [] | [0..=2]) {
            return Err(Malformed::new("its version number is unknown"));
        }
        let public_key = PublicKey::from_der(key.encoded)?;
        if !signed.is_signed_by(&public_key)? {
            return Err(Malformed::new("its signature does not match its content and public key"));
        }

        let subject = Name::from_der(subject.encoded)?;
        let extensions = attributes.map(requested_extensions).transpose()?.unwrap_or_default();
        extensions.alternative_names()?;
        check_common_name(&subject)?;
        Ok(Self { subject, public_key, extensions })
    }

    /// Encodes a request for the holder of `key` to sign.
    pub fn prepare(
        subject: &Name,
        key: &PublicKey,
        extensions: &Extensions,
        algorithm: SigningAlgorithm,
    ) -> der::Result<Unsigned> {
        #[derive(Sequence)]
        struct RequestInfo {
            version: u8,
            subject: Any,
            key: SubjectPublicKeyInfoOwned,
            attributes: Any,
        }
        let request = [
            Any::encode_from(&rfc5912::ID_EXTENSION_REQ)?,
            Any::new(Tag::Set, extensions.to_any()?.to_der()?)?,
        ];
        let attributes = tagged(0, true, request.to_der()?)?;
        Unsigned::new(
            &RequestInfo {
                version: 0,
                subject: subject.to_any()?,
                key: key.info().clone(),
                attributes,
            },
            algorithm,
        )
    }

    pub fn subject(&self) -> &Name {
        &self.subject
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.public_key
    }

    pub fn extensions(&self) -> &Extensions {
        &self.extensions
    }
}

pub(super) fn check_common_name(subject: &Name) -> Result<(), Malformed> {
    if subject.values(rfc4519::CN).any(|name| name.chars().count() > MAX_COMMON_NAME_CHARS) {
        return Err(Malformed(format!(
            "its common name is longer than {MAX_COMMON_NAME_CHARS} characters"
        )));
    }
    Ok(())
}

/// Reads both attributes that carry extensions. The standard one wins where they overlap.
fn requested_extensions(attributes: Element<'_>) -> Result<Extensions, Malformed> {
    let (mut standard, mut microsoft) = (None, None);
    for attribute in attributes.children(asn1::context(0))? {
        let [oid, values] = attribute.fields("a request attribute")?;
        let list = match oid.oid()? {
            oid if oid == rfc5912::ID_EXTENSION_REQ => &mut standard,
            oid if oid == MICROSOFT_EXTENSIONS => &mut microsoft,
            _ => continue,
        };
        for value in values.children(asn1::SET)? {
            if list.replace(Extensions::parse(value)?).is_some() {
                return Err(Malformed::new("it holds two lists of requested extensions"));
            }
        }
    }
    Ok(standard.iter().chain(&microsoft).flat_map(Extensions::iter).cloned().collect())
}
