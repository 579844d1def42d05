//! What a template takes from a request. Each extension comes whole from the API, or else the CSR.

use const_oid::db::{rfc3280, rfc4519, rfc5280};
use der::asn1::ObjectIdentifier;
use der::{Decode, Encode};
use x509_cert::ext::pkix::{KeyUsage, KeyUsages};

use super::asn1::Element;
use super::csr::Csr;
use super::extension::{Extension, Extensions};
use super::general_name::GeneralName;
use super::name::Name;
use super::name_constraints::is_host;
use super::public_key::PublicKey;
use super::template::{Role, Template, Usage};
use super::{Malformed, asn1, policies, syntax};

const ONLY_FOR_CAS: [ObjectIdentifier; 4] = [
    rfc5280::ID_CE_NAME_CONSTRAINTS,
    rfc5280::ID_CE_POLICY_CONSTRAINTS,
    rfc5280::ID_CE_POLICY_MAPPINGS,
    rfc5280::ID_CE_INHIBIT_ANY_POLICY,
];
/// A certificate in which one of these is not a list would be unreadable to verifiers.
const LISTS: [ObjectIdentifier; 6] = [
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_NAME_CONSTRAINTS,
    rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS,
    rfc5280::ID_PE_AUTHORITY_INFO_ACCESS,
    rfc5280::ID_CE_ISSUER_ALT_NAME,
];

#[derive(Default)]
pub struct ApiPassthrough {
    pub subject: Option<Name>,
    pub extensions: Extensions,
}

/// The part of a certificate that its requester decides.
pub struct Requested {
    pub subject: Name,
    pub public_key: PublicKey,
    /// Those in `extensions`, read back from what will be signed.
    pub alternative_names: Vec<GeneralName>,
    pub(super) extensions: Extensions,
    /// The API has named a CRL that only a CA which omits its own lets through.
    pub(super) api_distribution_point: Option<Extension>,
}

impl Requested {
    pub fn new(template: &Template, csr: &Csr, api: ApiPassthrough) -> Result<Self, Malformed> {
        Self::merge(template, csr.public_key().clone(), csr.subject(), csr.extensions(), api)
    }

    /// As if a CSR had asked for only these names.
    pub fn for_key(
        template: &Template,
        key: PublicKey,
        subject: Name,
        names: &[GeneralName],
    ) -> Result<Self, Malformed> {
        super::csr::check_common_name(&subject)?;
        let names = (!names.is_empty()).then(|| Extension::alternative_names(names, false));
        let extensions = names.transpose()?.into_iter().collect();
        Self::merge(template, key, &subject, &extensions, ApiPassthrough::default())
    }

    fn merge(
        template: &Template,
        public_key: PublicKey,
        subject: &Name,
        extensions: &Extensions,
        api: ApiPassthrough,
    ) -> Result<Self, Malformed> {
        let subject = api.subject.unwrap_or_else(|| subject.clone());
        // A root's is checked when it is signed, where a renewal is let off.
        if !template.is_root() {
            subject.check_syntax()?;
        }
        let is_point =
            |extension: &&Extension| extension.oid == rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS;
        let from_api = api.extensions.iter().filter(|extension| {
            !is_point(extension) || template.role == Role::EndEntity { is_critical: true }
        });
        let from_csr = extensions.iter().filter(|extension| {
            template.takes_csr_extensions || extension.oid == rfc5280::ID_CE_SUBJECT_ALT_NAME
        });
        let offered: Extensions = from_api
            .chain(from_csr)
            .filter(|extension| may_pass(template, extension))
            .cloned()
            .collect();
        let alternative_names = offered.alternative_names()?;
        alternative_names.iter().try_for_each(GeneralName::check_syntax)?;
        let adjust = |extension: &Extension| match &extension.oid {
            oid if *oid == rfc5280::ID_CE_SUBJECT_ALT_NAME => {
                // RFC 5280, section 4.2.1.6: critical when it is the only name.
                let critical = subject.is_empty()
                    || (extension.critical
                        && (template.takes_csr_extensions
                            || api.extensions.find(rfc5280::ID_CE_SUBJECT_ALT_NAME).is_some()));
                Ok((!alternative_names.is_empty())
                    .then(|| Extension { critical, ..extension.clone() }))
            }
            oid if *oid == rfc5280::ID_CE_KEY_USAGE => checked_key_usage(template, extension),
            _ => check_is_readable(extension).map(|()| Some(extension.clone())),
        };
        let extensions = offered
            .iter()
            .filter_map(|extension| adjust(extension).transpose())
            .collect::<Result<_, _>>()?;
        let api_distribution_point =
            api.extensions.iter().find(is_point).filter(|point| may_pass(template, point)).cloned();
        api_distribution_point.iter().try_for_each(check_is_readable)?;
        Ok(Self { subject, public_key, alternative_names, extensions, api_distribution_point })
    }

    /// Every name that a verifier might go by, for policies.
    ///
    /// Only host names are bare. The rest are wrapped, so that `*.example` cannot match a URI.
    pub fn names(&self) -> Vec<String> {
        let host_or = |kind, text: &str| {
            if is_host(text) { text.to_ascii_lowercase() } else { format!("{kind}({text})") }
        };
        let alternative = self.alternative_names.iter().map(|name| {
            match (name, name.to_string().split_once(':')) {
                (GeneralName::Dns(text), _) => host_or("dns", text),
                (_, shown) => shown
                    .map(|(kind, value)| format!("{}({value})", kind.to_ascii_lowercase()))
                    .unwrap_or_default(),
            }
        });
        let common = self.subject.all_values(rfc4519::CN).map(|text| host_or("cn", &text));
        common
            .chain(
                self.subject
                    .all_values(rfc3280::EMAIL_ADDRESS)
                    .map(|address| format!("email({address})")),
            )
            .chain(alternative)
            .collect()
    }
}

fn may_pass(template: &Template, extension: &Extension) -> bool {
    let is = |oid| extension.oid == oid;
    match template.role {
        _ if is(rfc5280::ID_CE_BASIC_CONSTRAINTS) || is(rfc5280::ID_CE_SUBJECT_KEY_IDENTIFIER) => {
            false
        }
        _ if is(rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER) => {
            template.is_root() && template.usage == Usage::Authority
        }
        Role::Root { .. }
            if is(rfc5280::ID_CE_EXT_KEY_USAGE) || is(rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS) =>
        {
            false
        }
        _ if is(rfc5280::ID_CE_KEY_USAGE) || is(rfc5280::ID_CE_EXT_KEY_USAGE) => {
            template.usage == Usage::Blank
        }
        Role::EndEntity { .. } => !ONLY_FOR_CAS.into_iter().any(is),
        _ => true,
    }
}

/// An end entity never gets to sign certificates or CRLs.
fn checked_key_usage(
    template: &Template,
    extension: &Extension,
) -> Result<Option<Extension>, Malformed> {
    let KeyUsage(mut usage) = KeyUsage::from_der(&extension.value)
        .map_err(|_| Malformed::new("the key usage is malformed"))?;
    if !template.is_ca() {
        usage -= KeyUsages::KeyCertSign | KeyUsages::CRLSign;
    }
    Ok(Some(Extension { value: KeyUsage(usage).to_der()?, ..extension.clone() })
        .filter(|_| !usage.is_empty()))
}

fn check_is_readable(extension: &Extension) -> Result<(), Malformed> {
    let is_list = || {
        Element::parse(&extension.value)
            .and_then(|value| value.children(asn1::SEQUENCE))
            .is_ok_and(|items| !items.is_empty())
    };
    if LISTS.iter().any(|oid| extension.oid == *oid) && !is_list() {
        return Err(Malformed(format!(
            "the value of the extension {} is not a DER sequence with something in it",
            extension.oid
        )));
    }
    syntax::check_extension(extension)
        .and_then(|()| policies::check_extension(extension))
        .map_err(|fault| Malformed(format!("the extension {} is refused: {fault}", extension.oid)))
}
