//! A CA's certificate with the path above it, and the checks that an import must pass.

use std::sync::Arc;

use const_oid::db::rfc5280;
use der::asn1::ObjectIdentifier;
use jiff::Timestamp;

use super::certificate::Certificate;
use super::general_name::GeneralName;
use super::name::Name;
use super::name_constraints::NameConstraints;
use super::policies::Target;
use super::public_key::PublicKey;
use super::{Malformed, policies};

const MAX_CERTIFICATES: usize = 16;

const MAY_BE_CRITICAL: [ObjectIdentifier; 14] = [
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER,
    rfc5280::ID_CE_SUBJECT_KEY_IDENTIFIER,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
    rfc5280::ID_CE_ISSUER_ALT_NAME,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_POLICY_MAPPINGS,
    rfc5280::ID_CE_POLICY_CONSTRAINTS,
    rfc5280::ID_CE_INHIBIT_ANY_POLICY,
    rfc5280::ID_CE_NAME_CONSTRAINTS,
    rfc5280::ID_CE_SUBJECT_DIRECTORY_ATTRIBUTES,
    rfc5280::ID_PE_SUBJECT_INFO_ACCESS,
];

/// The CA's certificate first and the root last. Never empty.
#[derive(Clone, Debug)]
pub struct Chain(Arc<[Certificate]>);

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    /// One certificate is unfit in itself.
    #[error("{0}")]
    Malformed(String),
    /// The certificates do not belong to this CA, or to each other.
    #[error("{0}")]
    Mismatch(String),
}

impl Chain {
    /// Checks that `certificate` is a CA certificate for `ca_key`, and that `parents` lead to a root.
    pub fn import(
        certificate: Certificate,
        parents: Vec<Certificate>,
        ca_key: &PublicKey,
        now: Timestamp,
    ) -> Result<Self, ImportError> {
        if certificate.public_key != *ca_key {
            return Err(ImportError::Mismatch(
                "the certificate's public key is not this CA's".into(),
            ));
        }
        if parents.len() >= MAX_CERTIFICATES {
            return Err(ImportError::Malformed(format!(
                "the chain has more than {} certificates",
                MAX_CERTIFICATES - 1
            )));
        }
        if parents.iter().any(|parent| parent.public_key == *ca_key) {
            return Err(ImportError::Mismatch(
                "the chain must not hold the CA's own certificate, \
                and a subordinate's must not be self-signed"
                    .into(),
            ));
        }
        Self::checked([certificate].into_iter().chain(parents).collect(), true, now)
    }

    /// Takes a CA's certificate and those above it in any order. It already exists, so it need
    /// only be valid, and not meet AWS's stricter rules for a new one.
    pub fn adopt(mut pool: Vec<Certificate>, now: Timestamp) -> Result<Self, ImportError> {
        if pool.len() > MAX_CERTIFICATES {
            return Err(ImportError::Malformed(format!(
                "there are more than {MAX_CERTIFICATES} certificates"
            )));
        }
        let mut next =
            pool.iter().position(|candidate| !pool.iter().any(|other| candidate.has_issued(other)));
        let mut chain: Vec<Certificate> = Vec::new();
        while let Some(index) = next {
            let certificate = pool.remove(index);
            pool.retain(|other| other.as_der() != certificate.as_der());
            next = pool.iter().position(|other| other.has_issued(&certificate));
            chain.push(certificate);
        }
        if chain.is_empty() || !pool.is_empty() {
            return Err(ImportError::Mismatch("the certificates do not form one chain".into()));
        }
        Self::checked(chain, false, now)
    }

    fn checked(
        chain: Vec<Certificate>,
        is_strict: bool,
        now: Timestamp,
    ) -> Result<Self, ImportError> {
        for (depth, certificate) in chain.iter().enumerate() {
            let is_foreign_root = depth > 0 && depth + 1 == chain.len();
            check_fitness(certificate, is_strict && depth == 0, is_foreign_root, now)
                .map_err(|fault| ImportError::Malformed(blame(certificate, fault)))?;
        }
        for (depth, certificate) in chain.iter().enumerate() {
            check_link(certificate, &chain[depth + 1..], is_strict && depth == 0)
                .map_err(|fault| ImportError::Mismatch(blame(certificate, fault)))?;
        }
        policies::check(&Vec::from_iter(&chain), Target::Issuer).map_err(ImportError::Mismatch)?;
        Ok(Self(chain.into()))
    }

    /// Reads back what [`Chain::to_pem`] wrote.
    pub fn from_stored(pem: &str) -> Result<Self, Malformed> {
        Certificate::parse_chain(pem.as_bytes()).map(|chain| Self(chain.into()))
    }

    pub fn to_pem(&self) -> String {
        self.0.iter().map(Certificate::to_pem).collect()
    }

    pub fn certificate(&self) -> &Certificate {
        &self.0[0]
    }

    pub fn parents(&self) -> &[Certificate] {
        &self.0[1..]
    }

    /// When the last of its certificates becomes valid.
    pub fn not_before(&self) -> Timestamp {
        self.0
            .iter()
            .map(|certificate| certificate.validity.not_before)
            .fold(Timestamp::MIN, Ord::max)
    }

    /// How many more CAs may follow this one, under the limits of the whole path.
    pub fn path_length(&self) -> Result<Option<usize>, Malformed> {
        path_length(&self.0)
    }

    /// Checks the names of a new certificate against the constraints of the whole path.
    pub fn check_names(
        &self,
        subject: &Name,
        alternative_names: &[GeneralName],
        is_ca: bool,
    ) -> Result<(), Malformed> {
        check_names(self.0.iter(), subject, alternative_names, is_ca)
    }

    /// Why verifiers will refuse an issued certificate for its policies, if they will.
    pub fn check_policies(&self, issued: &[u8], is_ca: bool) -> Result<(), String> {
        let constrains =
            |ca: &Certificate| ca.extensions.find(rfc5280::ID_CE_POLICY_CONSTRAINTS).is_some();
        if !self.0.iter().any(constrains) {
            return Ok(());
        }
        let issued = Certificate::from_der(issued.to_vec()).map_err(|fault| fault.0)?;
        let path = Vec::from_iter([&issued].into_iter().chain(self.0.iter()));
        policies::check(&path, if is_ca { Target::Issuer } else { Target::Leaf })
    }
}

pub fn blame(certificate: &Certificate, fault: Malformed) -> String {
    format!("the certificate of \"{}\" cannot be used: {fault}", certificate.subject)
}

pub fn check_critical(certificate: &Certificate) -> Result<(), Malformed> {
    let mut critical = certificate.extensions.iter().filter(|extension| extension.critical);
    match critical.find(|extension| !MAY_BE_CRITICAL.iter().any(|oid| extension.oid == *oid)) {
        Some(extension) => {
            Err(Malformed(format!("its extension {} must not be critical", extension.oid)))
        }
        None => Ok(()),
    }
}

fn check_fitness(
    certificate: &Certificate,
    is_ours: bool,
    is_foreign_root: bool,
    now: Timestamp,
) -> Result<(), Malformed> {
    // Version 1 has no extensions, and such roots are still trusted by name.
    let exempt = is_foreign_root && certificate.is_version_1;
    if !exempt {
        super::path::check_issuer(certificate)?;
    }
    if is_ours
        && !certificate
            .extensions
            .find(rfc5280::ID_CE_BASIC_CONSTRAINTS)
            .is_some_and(|extension| extension.critical)
    {
        return Err(Malformed::new("its basic constraints are not marked critical"));
    }

    if certificate.subject.is_empty() {
        return Err(Malformed::new("it has no subject"));
    }
    check_critical(certificate)?;
    if certificate.validity.not_after < now {
        return Err(Malformed(format!("it expired at {}", certificate.validity.not_after)));
    }
    // Read now what issuing will read later.
    certificate.key_identifier()?;
    NameConstraints::of(certificate).map(drop)
}

/// Checks a certificate against those above it. With none above, it must be a root.
fn check_link(
    certificate: &Certificate,
    above: &[Certificate],
    is_ours: bool,
) -> Result<(), Malformed> {
    let Some(issuer) = above.first() else {
        if !certificate.is_self_issued() || !certificate.is_signed_by(&certificate.public_key)? {
            return Err(Malformed::new(
                "it is not self-signed, and the chain must end with a root",
            ));
        }
        return Ok(());
    };
    if !certificate.issuer.matches(&issuer.subject)
        || !certificate.is_signed_by(&issuer.public_key)?
    {
        return Err(Malformed(format!(
            "it was not signed by \"{}\", which comes next in the chain",
            issuer.subject
        )));
    }
    let allowed = path_length(above)?;
    if allowed == Some(0) {
        return Err(Malformed::new("the path length of a CA above it allows no further CA"));
    }
    let own_limit =
        certificate.basic_constraints()?.and_then(|constraints| constraints.path_len_constraint);
    if let (Some(own), Some(allowed)) = (own_limit, allowed)
        && is_ours
        && usize::from(own) >= allowed
    {
        return Err(Malformed(format!(
            "its path length, {own}, is not below its issuer's, {allowed}"
        )));
    }
    check_names(above, &certificate.subject, &certificate.extensions.alternative_names()?, true)
}

fn path_length(path: &[Certificate]) -> Result<Option<usize>, Malformed> {
    let mut limits = Vec::new();
    for (cas_below, certificate) in path.iter().enumerate() {
        let limit = certificate
            .basic_constraints()?
            .and_then(|constraints| constraints.path_len_constraint);
        limits.extend(limit.map(|limit| usize::from(limit).saturating_sub(cas_below)));
    }
    Ok(limits.into_iter().min())
}

pub(super) fn check_names<'a>(
    path: impl IntoIterator<Item = &'a Certificate>,
    subject: &Name,
    alternative_names: &[GeneralName],
    is_ca: bool,
) -> Result<(), Malformed> {
    for certificate in path {
        if let Some(name) = NameConstraints::of(certificate)?
            .and_then(|constraints| constraints.violation(subject, alternative_names, is_ca))
        {
            return Err(Malformed(format!(
                "the name {name} breaks the name constraints of \"{}\"",
                certificate.subject
            )));
        }
    }
    Ok(())
}
