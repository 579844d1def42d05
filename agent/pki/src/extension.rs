//! X.509 extensions: read as they were received, written as clean DER.

use std::collections::BTreeSet;

use const_oid::AssociatedOid;
use const_oid::db::rfc5280;
use der::asn1::{Ia5String, ObjectIdentifier, OctetString};
use der::{Any, DecodeOwned, Encode, Sequence};
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::DistributionPointName;
use x509_cert::ext::pkix::{AuthorityKeyIdentifier, CrlDistributionPoints, name};

use super::asn1::{Element, Oid};
use super::general_name::{GeneralName, tagged};
use super::{Malformed, asn1};

#[derive(Clone, Debug)]
pub struct Extension {
    pub oid: Oid,
    pub critical: bool,
    pub value: Vec<u8>,
}

impl Extension {
    pub fn non_critical<T: AssociatedOid + Encode>(value: &T) -> der::Result<Self> {
        Ok(Self { oid: T::OID.into(), critical: false, value: value.to_der()? })
    }

    pub fn critical<T: AssociatedOid + Encode>(value: &T) -> der::Result<Self> {
        Ok(Self { critical: true, ..Self::non_critical(value)? })
    }

    pub fn alternative_names(names: &[GeneralName], critical: bool) -> der::Result<Self> {
        let names: Vec<Any> = names.iter().map(GeneralName::to_any).collect::<Result<_, _>>()?;
        Ok(Self { oid: rfc5280::ID_CE_SUBJECT_ALT_NAME.into(), critical, value: names.to_der()? })
    }

    pub fn subject_information_access(locations: &[(Oid, GeneralName)]) -> der::Result<Self> {
        Self::access(rfc5280::ID_PE_SUBJECT_INFO_ACCESS, locations)
    }

    pub fn ocsp_responder(url: &str) -> der::Result<Self> {
        Self::access(
            rfc5280::ID_PE_AUTHORITY_INFO_ACCESS,
            &[(rfc5280::ID_AD_OCSP.into(), GeneralName::Uri(url.into()))],
        )
    }

    /// Confines a CRL to the certificates that name `url`.
    pub fn issuing_distribution_point(url: &str) -> der::Result<Self> {
        let full_name = tagged(0, true, GeneralName::Uri(url.into()).to_any()?.to_der()?)?;
        let value = [tagged(0, true, full_name.to_der()?)?].to_der()?;
        Ok(Self { oid: rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT.into(), critical: true, value })
    }

    fn access(oid: ObjectIdentifier, locations: &[(Oid, GeneralName)]) -> der::Result<Self> {
        let pairs =
            locations.iter().map(|(method, location)| Ok([method.to_any()?, location.to_any()?]));
        let value = pairs.collect::<der::Result<Vec<_>>>()?.to_der()?;
        Ok(Self { oid: oid.into(), critical: false, value })
    }

    pub fn authority_key_identifier(identifier: &[u8]) -> der::Result<Self> {
        Self::non_critical(&AuthorityKeyIdentifier {
            key_identifier: Some(OctetString::new(identifier)?),
            ..Default::default()
        })
    }

    pub fn crl_distribution_point(url: &str) -> der::Result<Self> {
        let location = name::GeneralName::UniformResourceIdentifier(Ia5String::new(url)?);
        let point = DistributionPoint {
            distribution_point: Some(DistributionPointName::FullName(vec![location])),
            reasons: None,
            crl_issuer: None,
        };
        Self::non_critical(&CrlDistributionPoints(vec![point]))
    }

    /// Tolerates a spelled-out `critical = false`, which DER forbids and certmonger writes.
    fn parse(element: Element<'_>) -> Result<Self, Malformed> {
        let (oid, critical, value) = match element.children(asn1::SEQUENCE)?[..] {
            [oid, value] => (oid, false, value),
            [oid, critical, value] => (oid, critical.content_of(asn1::BOOLEAN)? != [0], value),
            _ => return Err(Malformed::new("it holds a malformed extension")),
        };
        Ok(Self {
            oid: oid.oid()?,
            critical,
            value: value.content_of(asn1::OCTET_STRING)?.to_vec(),
        })
    }
}

/// The extensions of one object. No two have the same OID.
#[derive(Clone, Debug, Default)]
pub struct Extensions(Vec<Extension>);

impl Extensions {
    pub fn parse(list: Element<'_>) -> Result<Self, Malformed> {
        let extensions: Vec<_> = list
            .children(asn1::SEQUENCE)?
            .into_iter()
            .map(Extension::parse)
            .collect::<Result<_, _>>()?;
        let mut seen = BTreeSet::new();
        if let Some(repeated) = extensions.iter().find(|extension| !seen.insert(&extension.oid)) {
            return Err(Malformed(format!("it holds the extension {} twice", repeated.oid)));
        }
        Ok(Self(extensions))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Extension> {
        self.0.iter()
    }

    /// Adds the extension unless one of its kind is already there: the first source wins.
    pub fn offer(&mut self, extension: Extension) {
        if self.iter().all(|present| present.oid != extension.oid) {
            self.0.push(extension);
        }
    }

    pub fn find(&self, oid: ObjectIdentifier) -> Option<&Extension> {
        self.iter().find(|extension| extension.oid == oid)
    }

    pub fn decode<T: AssociatedOid + DecodeOwned<Error = der::Error>>(
        &self,
    ) -> Result<Option<T>, Malformed> {
        let decoded = self.find(T::OID).map(|extension| T::from_der(&extension.value)).transpose();
        decoded
            .map_err(|error| Malformed(format!("its extension {} is malformed ({error})", T::OID)))
    }

    pub fn alternative_names(&self) -> Result<Vec<GeneralName>, Malformed> {
        self.find(rfc5280::ID_CE_SUBJECT_ALT_NAME)
            .map_or(Ok(Vec::new()), |extension| GeneralName::parse_list(&extension.value))
    }

    pub(super) fn to_any(&self) -> der::Result<Any> {
        #[derive(Sequence)]
        struct Encoded {
            oid: Any,
            #[asn1(default = "Default::default")]
            critical: bool,
            value: OctetString,
        }
        let encoded = self.iter().map(|Extension { oid, critical, value }| {
            Ok(Encoded {
                oid: oid.to_any()?,
                critical: *critical,
                value: OctetString::new(value.as_slice())?,
            })
        });
        Any::encode_from(&encoded.collect::<der::Result<Vec<_>>>()?)
    }
}

impl FromIterator<Extension> for Extensions {
    fn from_iter<I: IntoIterator<Item = Extension>>(items: I) -> Self {
        let mut extensions = Self::default();
        items.into_iter().for_each(|extension| extensions.offer(extension));
        extensions
    }
}
