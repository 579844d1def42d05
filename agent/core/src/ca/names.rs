//! Subjects, names and CSR extensions, given part by part, and their X.509 forms.
//!
//! A CA's own are stored like this, so these types only ever gain optional members.

use const_oid::db::{rfc3280, rfc4519, rfc5280};
use der::asn1::ObjectIdentifier;
use keyward_base::bounded::{List, Text};
use keyward_base::named_enum;
use keyward_pki::Malformed;
use keyward_pki::asn1::Oid;
use keyward_pki::extension::{Extension, Extensions};
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, KeyUsages};

const RPKI_MANIFEST: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.10");
const RPKI_NOTIFY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.13");

named_enum! {
    pub enum AccessMethodType {
        CaRepository = "CA_REPOSITORY",
        Manifest = "RESOURCE_PKI_MANIFEST",
        Notify = "RESOURCE_PKI_NOTIFY",
    }
}

stored! { "PascalCase":
    #[derive(Default)]
    pub struct Subject {
        pub country: Option<Text<2, 2>>,
        pub organization: Option<Text<0, 64>>,
        pub organizational_unit: Option<Text<0, 64>>,
        pub distinguished_name_qualifier: Option<Text<0, 64>>,
        pub state: Option<Text<0, 128>>,
        pub common_name: Option<Text<0, 64>>,
        pub serial_number: Option<Text<0, 64>>,
        pub locality: Option<Text<0, 128>>,
        pub title: Option<Text<0, 64>>,
        pub surname: Option<Text<0, 40>>,
        pub given_name: Option<Text<0, 16>>,
        pub initials: Option<Text<0, 5>>,
        pub pseudonym: Option<Text<0, 128>>,
        pub generation_qualifier: Option<Text<0, 3>>,
        pub custom_attributes: Option<List<CustomAttribute, 1, 150>>,
    }

    pub struct CustomAttribute {
        pub object_identifier: Text<0, 64>,
        pub value: Text<1, 256>,
    }

    pub struct CsrExtensions {
        pub key_usage: Option<KeyUses>,
        pub subject_information_access: Option<List<AccessDescription, 0, 150>>,
    }

    pub struct KeyUses {
        pub digital_signature: Option<bool>,
        pub non_repudiation: Option<bool>,
        pub key_encipherment: Option<bool>,
        pub data_encipherment: Option<bool>,
        pub key_agreement: Option<bool>,
        pub key_cert_sign: Option<bool>,
        #[serde(rename = "CRLSign")]
        pub crl_sign: Option<bool>,
        pub encipher_only: Option<bool>,
        pub decipher_only: Option<bool>,
    }

    pub struct AccessDescription {
        pub access_method: AccessMethod,
        pub access_location: NameParts,
    }

    pub struct AccessMethod {
        pub custom_object_identifier: Option<Text<0, 64>>,
        pub access_method_type: Option<AccessMethodType>,
    }

    pub struct NameParts {
        pub other_name: Option<OtherName>,
        pub rfc822_name: Option<Text<0, 256>>,
        pub dns_name: Option<Text<0, 253>>,
        pub directory_name: Option<Subject>,
        pub edi_party_name: Option<EdiPartyName>,
        pub uniform_resource_identifier: Option<Text<0, 253>>,
        pub ip_address: Option<Text<0, 39>>,
        pub registered_id: Option<Text<0, 64>>,
    }

    pub struct OtherName {
        pub type_id: Text<0, 64>,
        pub value: Text<0, 256>,
    }

    pub struct EdiPartyName {
        pub party_name: Text<0, 256>,
        pub name_assigner: Option<Text<0, 256>>,
    }
}

impl Subject {
    /// The attributes go in the order of the members, as on AWS.
    pub fn to_name(&self) -> Result<Name, Malformed> {
        if self
            .country
            .as_deref()
            .is_some_and(|country| !country.bytes().all(|byte| byte.is_ascii_alphabetic()))
        {
            return Err(Malformed::new("Country must be two letters"));
        }
        let standard = [
            (rfc4519::C, self.country.as_deref()),
            (rfc4519::O, self.organization.as_deref()),
            (rfc4519::OU, self.organizational_unit.as_deref()),
            (rfc4519::DN_QUALIFIER, self.distinguished_name_qualifier.as_deref()),
            (rfc4519::ST, self.state.as_deref()),
            (rfc4519::CN, self.common_name.as_deref()),
            (rfc4519::SERIAL_NUMBER, self.serial_number.as_deref()),
            (rfc4519::L, self.locality.as_deref()),
            (rfc4519::TITLE, self.title.as_deref()),
            (rfc4519::SN, self.surname.as_deref()),
            (rfc4519::GIVEN_NAME, self.given_name.as_deref()),
            (rfc4519::INITIALS, self.initials.as_deref()),
            (rfc3280::PSEUDONYM, self.pseudonym.as_deref()),
            (rfc4519::GENERATION_QUALIFIER, self.generation_qualifier.as_deref()),
        ];
        // X.520 has no empty values.
        let standard: Vec<_> = standard
            .into_iter()
            .filter_map(|(oid, value)| {
                Some((Oid::from(oid), value.filter(|value| !value.is_empty())?))
            })
            .collect();
        match (&self.custom_attributes, standard.is_empty()) {
            (None, false) => Name::build(standard),
            (Some(custom), true) => {
                let attributes = custom
                    .0
                    .iter()
                    .map(|attribute| Ok((attribute.object_identifier.parse()?, &*attribute.value)));
                Name::build(attributes.collect::<Result<Vec<_>, Malformed>>()?)
            }
            (Some(_), false) => {
                Err(Malformed::new("CustomAttributes cannot be mixed with the standard members"))
            }
            (None, true) => Err(Malformed::new("it needs at least one attribute")),
        }
    }
}

impl NameParts {
    pub fn to_general_name(&self) -> Result<GeneralName, Malformed> {
        let ascii = |text: &Option<_>, kind: fn(String) -> GeneralName| {
            text.map(|text: &str| match text.is_ascii() && !text.is_empty() {
                true => Ok(kind(text.to_owned())),
                false => Err(Malformed(format!("the name {text:?} must be ASCII and not empty"))),
            })
        };
        let given = [
            self.other_name
                .as_ref()
                .map(|name| Ok(GeneralName::other_name(&name.type_id.parse()?, &name.value)?)),
            ascii(&self.rfc822_name.as_deref(), GeneralName::Email),
            ascii(&self.dns_name.as_deref(), GeneralName::Dns),
            self.directory_name
                .as_ref()
                .map(|subject| subject.to_name().map(GeneralName::Directory)),
            self.edi_party_name.as_ref().map(|name| {
                Ok(GeneralName::edi_party(name.name_assigner.as_deref(), &name.party_name)?)
            }),
            ascii(&self.uniform_resource_identifier.as_deref(), GeneralName::Uri),
            self.ip_address.as_deref().map(|text| {
                text.parse()
                    .map(GeneralName::ip)
                    .map_err(|_| Malformed(format!("{text:?} is not an IP address")))
            }),
            self.registered_id
                .as_deref()
                .map(|text| Ok(GeneralName::registered_id(&text.parse()?)?)),
        ];
        let mut given = given.into_iter().flatten();
        match (given.next(), given.next()) {
            (Some(name), None) => name.and_then(|name| name.check_syntax().map(|()| name)),
            _ => Err(Malformed::new("a general name must have exactly one member")),
        }
    }
}

impl KeyUses {
    /// `None` if no use is set, since RFC 5280 forbids an empty key usage.
    pub fn to_extension(&self) -> der::Result<Option<Extension>> {
        let uses = [
            (self.digital_signature, KeyUsages::DigitalSignature),
            (self.non_repudiation, KeyUsages::NonRepudiation),
            (self.key_encipherment, KeyUsages::KeyEncipherment),
            (self.data_encipherment, KeyUsages::DataEncipherment),
            (self.key_agreement, KeyUsages::KeyAgreement),
            (self.key_cert_sign, KeyUsages::KeyCertSign),
            (self.crl_sign, KeyUsages::CRLSign),
            (self.encipher_only, KeyUsages::EncipherOnly),
            (self.decipher_only, KeyUsages::DecipherOnly),
        ];
        let set = uses
            .into_iter()
            .filter(|(wanted, _)| *wanted == Some(true))
            .map(|(_, usage)| KeyUsage(usage.into()));
        set.reduce(|all, one| KeyUsage(all.0 | one.0))
            .map(|usage| Extension::critical(&usage))
            .transpose()
    }
}

impl AccessDescription {
    fn to_pair(&self) -> Result<(Oid, GeneralName), Malformed> {
        let method = match (
            &self.access_method.custom_object_identifier,
            self.access_method.access_method_type,
        ) {
            (Some(custom), None) => custom.parse()?,
            (None, Some(AccessMethodType::CaRepository)) => rfc5280::ID_AD_CA_REPOSITORY.into(),
            (None, Some(AccessMethodType::Manifest)) => RPKI_MANIFEST.into(),
            (None, Some(AccessMethodType::Notify)) => RPKI_NOTIFY.into(),
            _ => return Err(Malformed::new("AccessMethod must have exactly one member")),
        };
        Ok((method, self.access_location.to_general_name()?))
    }
}

/// The extensions that a CA asks its issuer for.
pub fn requested_by_authority(extra: Option<&CsrExtensions>) -> Result<Extensions, Malformed> {
    let key_usage =
        extra.and_then(|extra| extra.key_usage.as_ref()).map_or(Ok(None), KeyUses::to_extension)?;
    let locations = extra
        .and_then(|extra| extra.subject_information_access.as_ref())
        .into_iter()
        .flat_map(|list| &list.0);
    let locations: Vec<_> = locations.map(AccessDescription::to_pair).collect::<Result<_, _>>()?;
    let access = (!locations.is_empty())
        .then(|| Extension::subject_information_access(&locations))
        .transpose()?;
    let is_ca = Extension::critical(&BasicConstraints { ca: true, path_len_constraint: None })?;
    Ok([Some(is_ca), key_usage, access].into_iter().flatten().collect())
}
