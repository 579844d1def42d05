//! Turns a verified request into the bytes that a CA signs, if the CA may sign them.

use der::asn1::OctetString;
use der::{Any, Sequence};
use spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};
use x509_cert::Version;
use x509_cert::ext::pkix::SubjectKeyIdentifier;
use x509_cert::serial_number::SerialNumber;

use super::Malformed;
use super::algorithm::SigningAlgorithm;
use super::chain::Chain;
use super::csr::Csr;
use super::extension::{Extension, Extensions};
use super::name::Name;
use super::public_key::PublicKey;
use super::serial::Serial;
use super::signed::Unsigned;
use super::template::{Role, Template};
use super::validity::Validity;

pub struct Draft<'a> {
    pub template: &'static Template,
    pub csr: &'a Csr,
    pub serial: Serial,
    pub validity: Validity,
    pub algorithm: SigningAlgorithm,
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
    /// A root's certificate for its own key, `ca_key`.
    pub fn self_signed(&self, ca_key: &PublicKey) -> Result<Unsigned, Refusal> {
        if self.template.role != Role::Root || self.csr.public_key() != ca_key {
            return Err(Refusal::Invalid(
                "a root template only signs the root CA's own CSR".into(),
            ));
        }
        self.check_request()?;
        Ok(self.encode(self.csr.subject(), None, None)?)
    }

    pub fn issued_by(&self, issuer: &Chain, crl_url: Option<&str>) -> Result<Unsigned, Refusal> {
        self.check_request()?;
        if *self.csr.public_key() == issuer.certificate().public_key {
            return Err(Refusal::Invalid(
                "a CA signs its own CSR only with a root template".into(),
            ));
        }
        let (ours, issuers) = (self.validity.not_after, issuer.certificate().validity.not_after);
        if ours > issuers || (ours == issuers && self.template.is_ca()) {
            return Err(Refusal::BeyondIssuer(format!(
                "the certificate validity specified exceeds the certificate authority validity: it would end at {ours}, and the CA's ends at {issuers}"
            )));
        }
        match (self.template.role, issuer.path_length()?) {
            (Role::Root, _) => {
                return Err(Refusal::Invalid(
                    "a root template only signs the root CA's own CSR".into(),
                ));
            }
            (Role::Subordinate { path_length }, Some(allowed))
                if usize::from(path_length) >= allowed =>
            {
                return Err(Refusal::BeyondIssuer(format!(
                    "path length check failed: the new CA's path length, {path_length}, must be below its issuer's, {allowed}"
                )));
            }
            _ => {}
        }
        issuer
            .check_names(self.csr.subject(), self.csr.alternative_names(), self.template.is_ca())
            .map_err(|error| Refusal::BeyondIssuer(error.0))?;

        let issuer = issuer.certificate();
        Ok(self.encode(&issuer.subject, Some(&issuer.key_identifier()?), crl_url)?)
    }

    fn check_request(&self) -> Result<(), Malformed> {
        let Validity { not_before, not_after } = self.validity;
        if not_after <= not_before {
            return Err(Malformed(format!(
                "the validity would end at {not_after}, which is not after its start at {not_before}"
            )));
        }
        if self.template.is_ca() && self.csr.subject().is_empty() {
            return Err(Malformed::new("a CA certificate needs a subject"));
        }
        Ok(())
    }

    fn encode(
        &self,
        issuer: &Name,
        issuer_key_identifier: Option<&[u8]>,
        crl_url: Option<&str>,
    ) -> Result<Unsigned, Malformed> {
        let (key, subject, names) =
            (self.csr.public_key(), self.csr.subject(), self.csr.alternative_names());
        let extensions = [
            // RFC 5280, section 4.2.1.6: critical when it is the only name.
            (!names.is_empty())
                .then(|| Extension::alternative_names(names, subject.is_empty()))
                .transpose()?,
            Some(self.template.basic_constraints()?),
            issuer_key_identifier.map(Extension::authority_key_identifier).transpose()?,
            Some(Extension::non_critical(&SubjectKeyIdentifier(OctetString::new(
                key.identifier(),
            )?))?),
            Some(self.template.key_usage(key.kind())?),
            self.template.extended_key_usage()?,
            crl_url.map(Extension::crl_distribution_point).transpose()?,
        ];
        let content = TbsCertificate {
            version: Version::V3,
            serial: self.serial.to_x509()?,
            algorithm: self.algorithm.identifier()?,
            issuer: issuer.to_any()?,
            validity: self.validity.to_x509()?,
            subject: subject.to_any()?,
            key: key.info().clone(),
            extensions: extensions.into_iter().flatten().collect::<Extensions>().to_any()?,
        };
        Ok(Unsigned::new(&content, self.algorithm)?)
    }
}
