//! Turns a verified request into the bytes that a CA signs, if the CA may sign them.

use const_oid::db::rfc5280;
use der::asn1::OctetString;
use der::{Any, Sequence};
use spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};
use x509_cert::Version;
use x509_cert::ext::pkix::SubjectKeyIdentifier;
use x509_cert::serial_number::SerialNumber;

use super::Malformed;
use super::algorithm::SigningAlgorithm;
use super::chain::Chain;
use super::extension::{Extension, Extensions};
use super::name::Name;
use super::passthrough::Requested;
use super::public_key::PublicKey;
use super::serial::Serial;
use super::signed::Unsigned;
use super::template::{Role, Template};
use super::validity::Validity;

pub struct Draft<'a> {
    pub template: &'static Template,
    pub requested: &'a Requested,
    pub serial: Serial,
    pub validity: Validity,
    pub algorithm: SigningAlgorithm,
}

/// Where a certificate sends verifiers to ask about revocation.
#[derive(Default)]
pub struct Pointers {
    pub crl_url: Option<String>,
    /// The CA leaves its own CRL out, so that requests can name one.
    pub omits_crl: bool,
    pub ocsp_url: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// The request contradicts itself or its template.
    #[error("{0}")]
    Invalid(String),
    /// The issuer's own certificate, or one above it, does not allow it.
    #[error("{0}")]
    BeyondIssuer(String),
}

impl From<Malformed> for Refusal {
    fn from(error: Malformed) -> Self {
        Self::Invalid(error.0)
    }
}

/// Like `x509_cert::TbsCertificate`, but with the names as bytes, which that type would re-sort.
#[derive(Sequence)]
struct TbsCertificate {
    #[asn1(context_specific = "0")]
    version: Version,
    serial: SerialNumber,
    algorithm: AlgorithmIdentifierOwned,
    issuer: Any,
    validity: x509_cert::time::Validity,
    subject: Any,
    key: SubjectPublicKeyInfoOwned,
    #[asn1(context_specific = "3")]
    extensions: Any,
}

impl Draft<'_> {
    /// A root's certificate for its own key, `ca_key`. A renewal keeps the key's identifier.
    pub fn self_signed(
        &self,
        ca_key: &PublicKey,
        renews: Option<&Chain>,
    ) -> Result<Unsigned, Refusal> {
        if !self.template.is_root() || self.requested.public_key != *ca_key {
            return Err(Refusal::Invalid(
                "a root template only signs the root CA's own CSR".into(),
            ));
        }
        self.check_request()?;
        // An adopted root must be able to keep the subject that it came with.
        if renews.is_none_or(|chain| chain.certificate().subject != self.requested.subject) {
            self.requested.subject.check_syntax()?;
        }
        let identifier = renews.map_or_else(
            || Ok(ca_key.identifier()),
            |chain| chain.certificate().key_identifier(),
        )?;
        Ok(self.encode(identifier, &self.requested.subject, None, &Pointers::default())?)
    }

    pub fn issued_by(&self, issuer: &Chain, pointers: &Pointers) -> Result<Unsigned, Refusal> {
        self.check_request()?;
        if self.requested.public_key == issuer.certificate().public_key {
            return Err(Refusal::Invalid(
                "a CA signs its own CSR only with a root template".into(),
            ));
        }
        let (ours, issuers) = (self.validity.not_after, issuer.certificate().validity.not_after);
        if ours > issuers || (ours == issuers && self.template.is_ca()) {
            return Err(Refusal::BeyondIssuer(format!(
                "the certificate validity specified exceeds the certificate authority validity: \
                 it would end at {ours}, and the CA's ends at {issuers}"
            )));
        }
        match (self.template.role, issuer.path_length()?) {
            (Role::Root { .. }, _) => {
                return Err(Refusal::Invalid(
                    "a root template only signs the root CA's own CSR".into(),
                ));
            }
            (Role::Subordinate { path_length }, Some(allowed))
                if usize::from(path_length) >= allowed =>
            {
                return Err(Refusal::BeyondIssuer(format!(
                    "path length check failed: the new CA's path length, {path_length}, must be \
                     below its issuer's, {allowed}"
                )));
            }
            _ => {}
        }
        issuer
            .check_names(
                &self.requested.subject,
                &self.requested.alternative_names,
                self.template.is_ca(),
            )
            .map_err(|error| Refusal::BeyondIssuer(error.0))?;

        let issuer = issuer.certificate();
        let identifier = self.requested.public_key.identifier();
        Ok(self.encode(identifier, &issuer.subject, Some(&issuer.key_identifier()?), pointers)?)
    }

    fn check_request(&self) -> Result<(), Malformed> {
        let Validity { not_before, not_after } = self.validity;
        if not_after <= not_before {
            return Err(Malformed(format!(
                "the validity would end at {not_after}, which is not after its start at \
                 {not_before}"
            )));
        }
        if self.template.is_ca() && self.requested.subject.is_empty() {
            return Err(Malformed::new("a CA certificate needs a subject"));
        }
        Ok(())
    }

    fn encode(
        &self,
        key_identifier: Vec<u8>,
        issuer: &Name,
        issuer_key_identifier: Option<&[u8]>,
        pointers: &Pointers,
    ) -> Result<Unsigned, Malformed> {
        let Requested { public_key: key, subject, extensions: passed, .. } = self.requested;
        // Of two with one OID, the first wins.
        let extensions = [
            passed.find(rfc5280::ID_CE_SUBJECT_ALT_NAME).cloned(),
            Some(self.template.basic_constraints()?),
            issuer_key_identifier.map(Extension::authority_key_identifier).transpose()?,
            Some(Extension::non_critical(&SubjectKeyIdentifier(OctetString::new(
                key_identifier,
            )?))?),
            self.template.key_usage(key.kind())?,
            self.template.extended_key_usage()?,
            pointers.crl_url.as_deref().map(Extension::crl_distribution_point).transpose()?,
            self.requested.api_distribution_point.clone().filter(|_| pointers.omits_crl),
            pointers.ocsp_url.as_deref().map(Extension::ocsp_responder).transpose()?,
        ];
        let content = TbsCertificate {
            version: Version::V3,
            serial: self.serial.to_x509()?,
            algorithm: self.algorithm.identifier()?,
            issuer: issuer.to_any()?,
            validity: self.validity.to_x509()?,
            subject: subject.to_any()?,
            key: key.info().clone(),
            extensions: extensions
                .into_iter()
                .flatten()
                .chain(passed.iter().cloned())
                .collect::<Extensions>()
                .to_any()?,
        };
        Ok(Unsigned::new(&content, self.algorithm)?)
    }
}
