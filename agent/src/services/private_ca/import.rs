//! A CA's own CSR and certificate.

use keyward_pki::Malformed;
use keyward_pki::certificate::Certificate;
use keyward_pki::chain::{Chain, ImportError};
use x509_cert::ext::pkix::KeyUsages;

use super::errors::{invalid_request, invalid_state};
use super::wire::{self, AuthorityType};
use super::{Authority, PrivateCa};
use crate::aws::ApiError;
use crate::aws::constraints::Empty;
use crate::services::{Call, Resource};

impl PrivateCa {
    pub(super) async fn get_csr(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<wire::Csr, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        authority.require_not_deleted()?;
        Ok(wire::Csr { csr: authority.csr })
    }

    pub(super) async fn get_own_certificate(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<wire::CertificateWithChain, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        authority.require_not_deleted()?;
        let chain = authority.chain.as_ref().ok_or_else(|| {
            invalid_state(
                "The certificate authority has no certificate yet",
                authority.status(call.now),
            )
        })?;
        let parents: String = chain.parents().iter().map(Certificate::to_pem).collect();
        Ok(wire::CertificateWithChain {
            certificate: chain.certificate().to_pem(),
            certificate_chain: Some(parents).filter(|pem| !pem.is_empty()),
        })
    }

    pub(super) async fn import(
        &self,
        call: &Call,
        request: wire::Import,
    ) -> Result<Empty, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        authority.require_not_deleted()?;
        let certificate = Certificate::parse(&request.certificate.0)
            .map_err(|error| malformed(format!("Certificate cannot be read: {error}")))?;
        let parents = request
            .certificate_chain
            .filter(|chain| !chain.0.trim_ascii().is_empty())
            .map(|chain| Certificate::parse_chain(&chain.0));
        let parents = parents
            .transpose()
            .map_err(|error| malformed(format!("CertificateChain cannot be read: {error}")))?
            .unwrap_or_default();
        match (authority.settings.r#type, parents.is_empty()) {
            (AuthorityType::Root, false) => {
                return Err(invalid_request(
                    "a root CA's certificate is self-signed, and is imported without a chain",
                ));
            }
            (AuthorityType::Subordinate, true) => {
                return Err(invalid_request(
                    "a subordinate CA's certificate needs a CertificateChain up to its root",
                ));
            }
            _ => {}
        }
        let chain = Chain::import(certificate, parents, &authority.key.key.public_key, call.now)
            .map_err(import_refusal)?;
        call.trail.note("subject", &chain.certificate().subject);
        call.trail.note("issuer", &chain.certificate().issuer);

        let now = call.now;
        self.change(call, &authority, move |tx, mut authority| {
            authority.require_not_deleted()?;
            if let Some(current) = &authority.chain {
                check_continues(current.certificate(), chain.certificate())?;
                let start = chain.not_before();
                if now < start && (current.not_before()..current.certificate().validity.not_after).contains(&now) {
                    return Err(invalid_request(format!(
                        "the CA would stop issuing until {start}, when this certificate and its chain become valid; import it then"
                    )));
                }
            }
            authority.chain = Some(chain);
            check_can_sign_crls(&authority).map_err(malformed)?;
            Ok(authority.save(tx, now)?)
        })
        .await?;
        self.publish_crl_now(&authority.id).await;
        Ok(Empty {})
    }
}

pub(super) fn check_can_sign_crls(authority: &Authority) -> Result<(), Malformed> {
    match (authority.crl(), &authority.chain) {
        (Some(_), Some(chain)) if !chain.certificate().allows(KeyUsages::CRLSign)? => {
            Err(Malformed::new(
                "CRLs are enabled, but the key usage in the CA's certificate lacks cRLSign",
            ))
        }
        _ => Ok(()),
    }
}

/// What the CA has already issued must still chain to it, and be covered by its CRL.
fn check_continues(current: &Certificate, new: &Certificate) -> Result<(), ApiError> {
    if !current.subject.matches(&new.subject) {
        return Err(mismatch(format!(
            "a renewed certificate must keep the CA's subject, \"{}\"",
            current.subject
        )));
    }
    // OCSP requests name the issuer by a hash of these bytes.
    if current.subject != new.subject {
        return Err(mismatch(
            "a renewed certificate must keep the CA's subject byte for byte, string types, case and spacing included",
        ));
    }
    if current.key_identifier().ok() != new.key_identifier().ok() {
        return Err(mismatch("a renewed certificate must keep the CA's subject key identifier"));
    }
    Ok(())
}

pub(super) fn import_refusal(error: ImportError) -> ApiError {
    match error {
        ImportError::Malformed(_) => malformed(error),
        ImportError::Mismatch(_) => mismatch(error),
    }
}

pub(super) fn malformed(message: impl ToString) -> ApiError {
    ApiError::new("MalformedCertificateException", message)
}

fn mismatch(message: impl ToString) -> ApiError {
    ApiError::new("CertificateMismatchException", message)
}
