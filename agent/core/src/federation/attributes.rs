//! Attribute mappings: which parts of a certificate become principal tags.

use const_oid::db::{rfc3280, rfc4519};
use der::asn1::ObjectIdentifier;
use keyward_base::bounded::Text;
use keyward_base::named_enum;
use keyward_pki::asn1::Oid;
use keyward_pki::certificate::Certificate;
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;

use super::records::{Changed, OnRecord};
use super::{Federation, Profile, records};
use crate::tags::Tags;
use crate::{Error, tags};

const KNOWN: [(&str, ObjectIdentifier); 16] = [
    ("CN", rfc4519::CN),
    ("C", rfc4519::C),
    ("O", rfc4519::O),
    ("OU", rfc4519::OU),
    ("ST", rfc4519::ST),
    ("L", rfc4519::L),
    ("STREET", rfc4519::STREET),
    ("DC", rfc4519::DC),
    ("UID", rfc4519::UID),
    ("SERIALNUMBER", rfc4519::SERIAL_NUMBER),
    ("T", rfc4519::TITLE),
    ("GIVENNAME", rfc4519::GIVEN_NAME),
    ("SURNAME", rfc4519::SURNAME),
    ("INITIALS", rfc4519::INITIALS),
    ("DNQ", rfc4519::DN_QUALIFIER),
    ("EMAILADDRESS", rfc3280::EMAIL_ADDRESS),
];

named_enum! {
    pub enum Field {
        Subject = "x509Subject",
        Issuer = "x509Issuer",
        AlternativeName = "x509SAN",
    }
}

stored! { "camelCase":
    pub struct MappingRule {
        pub specifier: Text<0, 60>,
    }

    pub struct Mapping {
        certificate_field: Field,
        mapping_rules: Vec<MappingRule>,
    }
}

impl Federation {
    /// Replaces the rules of one field.
    pub async fn put_mapping(
        &self,
        profile: OnRecord<'_, Profile>,
        field: Field,
        specifiers: &[String],
    ) -> Result<Changed<Profile>, Error> {
        let specifiers = all_checked(field, specifiers)?;
        records::change(profile, move |_, record| {
            set_rules(&mut record.content, field, |_| false, &specifiers);
            Ok(())
        })
        .await
    }

    /// Without specifiers, removes all rules of the field.
    pub async fn delete_mapping(
        &self,
        profile: OnRecord<'_, Profile>,
        field: Field,
        specifiers: &[String],
    ) -> Result<Changed<Profile>, Error> {
        let specifiers = all_checked(field, specifiers)?;
        let keep = move |rule: &String| !specifiers.is_empty() && !specifiers.contains(rule);
        records::change(profile, move |_, record| {
            set_rules(&mut record.content, field, keep, &[]);
            Ok(())
        })
        .await
    }
}

pub fn defaults() -> Vec<Mapping> {
    let mapping = |certificate_field, specifiers: &[&str]| Mapping {
        certificate_field,
        mapping_rules: specifiers.iter().map(|specifier| rule(specifier)).collect(),
    };
    vec![
        mapping(Field::Issuer, &["*"]),
        mapping(Field::AlternativeName, &["DNS", "URI", "Name/*"]),
        mapping(Field::Subject, &["*"]),
    ]
}

/// A value that a tag cannot hold is dropped, as on AWS.
pub fn principal_tags(mappings: &[Mapping], certificate: &Certificate) -> Tags {
    let names = certificate.extensions.alternative_names().unwrap_or_default();
    let mut tags = Tags::new();
    for Mapping { certificate_field: field, mapping_rules } in mappings {
        let found = mapping_rules.iter().flat_map(|rule| match field {
            Field::Subject => attributes(&certificate.subject, &rule.specifier, ""),
            Field::Issuer => attributes(&certificate.issuer, &rule.specifier, ""),
            Field::AlternativeName => names
                .iter()
                .find_map(|name| match (name, &*rule.specifier) {
                    (GeneralName::Dns(text), key @ "DNS")
                    | (GeneralName::Uri(text), key @ "URI") => {
                        Some(vec![(key.to_owned(), text.clone())])
                    }
                    (GeneralName::Directory(name), specifier) => {
                        Some(attributes(name, specifier.strip_prefix("Name/")?, "Name/"))
                    }
                    _ => None,
                })
                .unwrap_or_default(),
        });
        tags.extend(
            found
                .filter(|(_, value)| tags::is_value(value))
                .map(|(key, value)| (format!("{field}/{key}"), value)),
        );
    }
    tags
}

/// A repeated attribute's values are joined by slashes.
fn attributes(name: &Name, specifier: &str, prefix: &str) -> Vec<(String, String)> {
    let known = KNOWN
        .iter()
        .filter(|(short, _)| specifier == "*" || short.eq_ignore_ascii_case(specifier))
        .map(|(short, oid)| (*short, Oid::from(*oid)));
    let wanted = known.chain(specifier.parse().ok().map(|oid| (specifier, oid)));
    let values = wanted.map(|(key, oid)| (key, name.values(oid).collect::<Vec<_>>()));
    values
        .filter(|(_, values)| !values.is_empty())
        .map(|(key, values)| (format!("{prefix}{key}"), values.join("/")))
        .collect()
}

fn all_checked(field: Field, specifiers: &[String]) -> Result<Vec<String>, Error> {
    specifiers.iter().map(|specifier| checked(field, specifier)).collect()
}

fn checked(field: Field, specifier: &str) -> Result<String, Error> {
    let is_attribute = |text: &str| {
        text == "*"
            || KNOWN.iter().any(|(short, _)| short.eq_ignore_ascii_case(text))
            || text.parse::<Oid>().is_ok()
    };
    match (field, specifier) {
        (Field::AlternativeName, "Name" | "Name/") => Ok("Name/*".into()),
        (Field::AlternativeName, "DNS" | "URI") => Ok(specifier.into()),
        (Field::AlternativeName, _)
            if specifier.strip_prefix("Name/").is_some_and(is_attribute) =>
        {
            Ok(specifier.into())
        }
        (Field::AlternativeName, _) => {
            Err(Error::invalid("specifier: must be DNS, URI or Name/ATTRIBUTE"))
        }
        _ if is_attribute(specifier) => Ok(specifier.into()),
        _ => Err(Error::invalid(format!(
            "specifier: must be *, an OID, or one of {}",
            KNOWN.map(|(short, _)| short).join(", ")
        ))),
    }
}

fn set_rules(
    profile: &mut Profile,
    field: Field,
    keep: impl Fn(&String) -> bool,
    added: &[String],
) {
    let mappings = &mut profile.attribute_mappings;
    let old = mappings
        .extract_if(.., |mapping| mapping.certificate_field == field)
        .flat_map(|mapping| mapping.mapping_rules);
    let mapping_rules: Vec<_> = old
        .filter(|rule| keep(&rule.specifier.0))
        .chain(added.iter().map(|specifier| rule(specifier)))
        .collect();
    mappings.extend(
        (!mapping_rules.is_empty()).then_some(Mapping { certificate_field: field, mapping_rules }),
    );
    mappings.sort_by_key(|mapping| mapping.certificate_field.name());
}

fn rule(specifier: &str) -> MappingRule {
    MappingRule { specifier: Text(specifier.to_owned()) }
}
