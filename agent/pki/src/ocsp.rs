//! OCSP requests and responses (RFC 6960), signed by the CA's own key.

use aws_lc_rs::digest;
use const_oid::db::{rfc5912, rfc6960};
use der::asn1::{GeneralizedTime, OctetString};
use der::{Any, Decode, Encode, Tag};
use jiff::Timestamp;

use super::algorithm::SigningAlgorithm;
use super::asn1::Element;
use super::certificate::Certificate;
use super::crl::Revocation;
use super::extension::{Extension, Extensions};
use super::general_name::tagged;
use super::serial::Serial;
use super::signed::Unsigned;
use super::{Malformed, asn1};

const MAX_QUESTIONS: usize = 10;
/// RFC 9654's 128 bytes, with their header.
const MAX_NONCE_BYTES: usize = 131;

#[derive(Clone)]
pub struct Request {
    pub questions: Vec<CertId>,
    pub nonce: Option<Extension>,
}

#[derive(Clone)]
pub struct CertId {
    /// As received, since the answer must repeat it.
    pub der: Vec<u8>,
    hash: &'static digest::Algorithm,
    name_hash: Vec<u8>,
    key_hash: Vec<u8>,
    /// `None` if it cannot be one of the agent's.
    pub serial: Option<Serial>,
}

/// The answers that need no signature.
#[derive(Clone, Copy)]
pub enum Refusal {
    Malformed = 1,
    TryLater = 3,
    /// Also for an unknown certificate (RFC 5019, section 2.2.3).
    Unauthorized = 6,
}

pub struct ResponseDraft<'a> {
    pub issuer: &'a Certificate,
    pub algorithm: SigningAlgorithm,
    pub answers: &'a [(CertId, Option<Revocation>)],
    pub nonce: Option<&'a Extension>,
    pub produced_at: Timestamp,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
}

impl Request {
    /// A signature on the request is ignored: anyone may ask.
    pub fn parse(der: &[u8]) -> Result<Self, Malformed> {
        let unusable = || Malformed::new("it is not an OCSP request that can be answered");
        let fields = Element::parse(der)?
            .children(asn1::SEQUENCE)?
            .first()
            .ok_or_else(unusable)?
            .children(asn1::SEQUENCE)?;
        let list = fields
            .iter()
            .find(|field| field.tag == asn1::SEQUENCE)
            .ok_or_else(unusable)?
            .children(asn1::SEQUENCE)?;
        let extensions = fields
            .iter()
            .find(|field| field.tag == asn1::context(2))
            .map(|field| Extensions::parse(Element::parse(field.content)?))
            .transpose()?
            .unwrap_or_default();
        let nonce = extensions
            .find(rfc6960::ID_PKIX_OCSP_NONCE)
            .map(|nonce| Extension { critical: false, ..nonce.clone() });
        if !(1..=MAX_QUESTIONS).contains(&list.len())
            || nonce
                .as_ref()
                .is_some_and(|nonce| !(1..=MAX_NONCE_BYTES).contains(&nonce.value.len()))
            || extensions
                .iter()
                .any(|other| other.critical && other.oid != rfc6960::ID_PKIX_OCSP_NONCE)
        {
            return Err(unusable());
        }
        let question = |item: &Element<'_>| {
            CertId::parse(*item.children(asn1::SEQUENCE)?.first().ok_or_else(unusable)?)
        };
        Ok(Self { questions: list.iter().map(question).collect::<Result<_, _>>()?, nonce })
    }
}

impl CertId {
    pub fn names(&self, issuer: &Certificate) -> bool {
        let hash = |bytes| digest::digest(self.hash, bytes);
        hash(issuer.subject.as_der()).as_ref() == self.name_hash
            && hash(issuer.public_key.info().subject_public_key.raw_bytes()).as_ref()
                == self.key_hash
    }

    /// Strict, so that nobody can have bytes of their choice signed, or fill the cache with spellings.
    fn parse(element: Element<'_>) -> Result<Self, Malformed> {
        let [algorithm, name_hash, key_hash, serial] = element.fields("a certificate's id")?;
        let oid = match algorithm.children(asn1::SEQUENCE)?[..] {
            [oid] | [oid, Element { encoded: [5, 0], .. }] => oid.oid()?,
            _ => return Err(Malformed::new("its hash algorithm is malformed")),
        };
        let known = [
            (rfc5912::ID_SHA_1, &digest::SHA1_FOR_LEGACY_USE_ONLY),
            (rfc5912::ID_SHA_224, &digest::SHA224),
            (rfc5912::ID_SHA_256, &digest::SHA256),
            (rfc5912::ID_SHA_384, &digest::SHA384),
            (rfc5912::ID_SHA_512, &digest::SHA512),
        ];
        Ok(Self {
            der: element.encoded.to_vec(),
            hash: known
                .into_iter()
                .find(|(known, _)| oid == *known)
                .ok_or_else(|| Malformed::new("its hash algorithm is unknown"))?
                .1,
            name_hash: name_hash.content_of(asn1::OCTET_STRING)?.to_vec(),
            key_hash: key_hash.content_of(asn1::OCTET_STRING)?.to_vec(),
            serial: Some(serial.content_of(asn1::INTEGER)?)
                .filter(|bytes| bytes.len() == 16)
                .and_then(|bytes| hex::encode(bytes).parse().ok()),
        })
    }
}

impl Refusal {
    pub fn to_der(self) -> Vec<u8> {
        vec![asn1::SEQUENCE, 3, 0x0a, 1, self as u8]
    }
}

impl ResponseDraft<'_> {
    pub fn encode(&self) -> der::Result<Unsigned> {
        let answers: Vec<_> = self
            .answers
            .iter()
            .map(|(id, revocation)| self.answer(id, *revocation))
            .collect::<Result<_, _>>()?;
        let mut fields = vec![
            explicit(2, &OctetString::new(self.issuer.public_key.identifier())?)?,
            time(self.produced_at)?,
            Any::encode_from(&answers)?,
        ];
        if let Some(nonce) = self.nonce {
            fields.push(explicit(1, &Extensions::from_iter([nonce.clone()]).to_any()?)?);
        }
        Unsigned::new(&fields, self.algorithm)
    }

    fn answer(&self, id: &CertId, revocation: Option<Revocation>) -> der::Result<[Any; 4]> {
        let status = match revocation {
            None => tagged(0, false, [])?,
            Some(Revocation { at, reason }) => {
                let reason = reason.code().map(|code| explicit(0, &code)?.to_der()).transpose()?;
                tagged(1, true, [time(at)?.to_der()?, reason.unwrap_or_default()].concat())?
            }
        };
        let this_update = revocation.map_or(self.this_update, |revocation| {
            revocation.at.max(self.this_update).min(self.produced_at)
        });
        Ok([
            Any::from_der(&id.der)?,
            status,
            time(this_update)?,
            explicit(0, &time(self.next_update)?)?,
        ])
    }
}

/// Wraps the signed form of a [`ResponseDraft`].
pub fn successful(signed: &[u8]) -> der::Result<Vec<u8>> {
    let content =
        [Any::encode_from(&rfc6960::ID_PKIX_OCSP_BASIC)?, Any::new(Tag::OctetString, signed)?];
    [Any::new(Tag::Enumerated, [0])?, explicit(0, &content)?].to_der()
}

fn explicit(number: u32, content: &impl Encode) -> der::Result<Any> {
    tagged(number, true, content.to_der()?)
}

fn time(time: Timestamp) -> der::Result<Any> {
    Any::encode_from(&GeneralizedTime::from_unix_duration(std::time::Duration::from_secs(
        time.as_second().max(0).unsigned_abs(),
    ))?)
}
