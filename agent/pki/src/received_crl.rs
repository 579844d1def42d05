//! A CRL that somebody else has signed.

use const_oid::db::rfc5280;

use super::asn1::Element;
use super::certificate::Certificate;
use super::extension::Extensions;
use super::name::Name;
use super::pem::Label;
use super::signed::Signed;
use super::{Malformed, asn1, pem};

const INDIRECT_CRL: u8 = 0x84;

/// Parsed. Its signature is not yet checked.
pub struct ReceivedCrl {
    der: Vec<u8>,
    pub issuer: Name,
    serials: Vec<num_bigint::BigInt>,
}

impl ReceivedCrl {
    /// Refuses a list whose entries would not simply mean "revoked by this issuer".
    pub fn parse(input: &[u8]) -> Result<Self, Malformed> {
        let der = pem::decode_one(Label::Crl, input)?;
        let signed = Signed::parse(&der, "a CRL")?;
        signed.strong_signature_kind()?;
        let fields = signed.content.children(asn1::SEQUENCE)?;
        let has_version = fields.first().is_some_and(|first| first.tag == asn1::INTEGER);
        let [_algorithm, issuer, this_update, optional @ ..] = &fields[usize::from(has_version)..]
        else {
            return Err(Malformed::new("it does not have the structure of a CRL"));
        };
        if ![asn1::UTC_TIME, asn1::GENERALIZED_TIME].contains(&this_update.tag) {
            return Err(Malformed::new("it does not have the structure of a CRL"));
        }
        if let Some(extensions) = optional.iter().find(|field| field.tag == asn1::context(0)) {
            check_scope(&Extensions::parse(Element::parse(extensions.content)?)?)?;
        }
        let mut serials = Vec::new();
        for list in optional.iter().filter(|field| field.tag == asn1::SEQUENCE) {
            for entry in list.children(asn1::SEQUENCE)? {
                let serial = entry
                    .children(asn1::SEQUENCE)?
                    .first()
                    .copied()
                    .ok_or_else(|| Malformed::new("it has an empty entry"))?;
                serials.push(num_bigint::BigInt::from_signed_bytes_be(
                    serial.content_of(asn1::INTEGER)?,
                ));
            }
        }
        Ok(Self { issuer: Name::from_der(issuer.encoded)?, serials, der })
    }

    pub fn is_signed_by(&self, issuer: &Certificate) -> bool {
        Signed::parse(&self.der, "a CRL")
            .and_then(|signed| signed.is_signed_by(&issuer.public_key))
            .unwrap_or(false)
    }

    pub fn lists(&self, certificate: &Certificate) -> bool {
        self.issuer.matches(&certificate.issuer)
            && self.serials.contains(&certificate.serial_number())
    }
}

fn check_scope(extensions: &Extensions) -> Result<(), Malformed> {
    for extension in extensions.iter().filter(|extension| extension.critical) {
        if extension.oid == rfc5280::ID_CE_DELTA_CRL_INDICATOR {
            return Err(Malformed::new("it is a delta CRL; import the full one"));
        }
        if extension.oid != rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT {
            return Err(Malformed(format!("its critical extension {} is unknown", extension.oid)));
        }
        if Element::parse(&extension.value)?
            .children(asn1::SEQUENCE)?
            .iter()
            .any(|field| field.tag == INDIRECT_CRL && field.content != [0])
        {
            return Err(Malformed::new("it is an indirect CRL"));
        }
    }
    Ok(())
}
