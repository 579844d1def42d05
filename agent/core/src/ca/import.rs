//! A CA's own CSR and certificate.

use jiff::Timestamp;
use keyward_pki::Malformed;
use keyward_pki::certificate::Certificate;
use keyward_pki::chain::{Chain, ImportError};
use x509_cert::ext::pkix::KeyUsages;

use super::errors::{invalid_request, invalid_state};
use super::{Authorities, Authority, AuthorityType, OnCa};
use crate::{Error, ErrorKind};

impl Authorities {
    /// Gives the CA its certificate, or a renewed one. Both are PEM or DER.
    pub async fn import(
        &self,
        authority: OnCa<'_>,
        certificate: &[u8],
        chain: &[u8],
    ) -> Result<(), Error> {
        let call = authority.call();
        authority.require_not_deleted()?;
        let certificate = Certificate::parse(certificate)
            .map_err(|error| malformed(format!("Certificate cannot be read: {error}")))?;
        let parents = (!chain.trim_ascii().is_empty()).then(|| Certificate::parse_chain(chain));
        let parents = parents
            .transpose()
            .map_err(|error| malformed(format!("CertificateChain cannot be read: {error}")))?
            .unwrap_or_default();
        match (authority.settings.kind, parents.is_empty()) {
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
        self.change(&authority, move |tx, mut authority| {
            authority.require_not_deleted()?;
            if let Some(current) = &authority.chain {
                check_continues(current.certificate(), chain.certificate())?;
                check_leaves_no_gap(current, &chain, now)?;
            }
            authority.chain = Some(chain);
            check_can_sign_crls(&authority).map_err(malformed)?;
            Ok(authority.save(tx, now)?)
        })
        .await?;
        self.publish_crl_now(&authority.id).await;
        Ok(())
    }
}

impl Authority {
    pub fn own_csr(&self) -> Result<&str, Error> {
        self.require_not_deleted().map(|()| &*self.csr)
    }

    pub fn own_chain(&self, now: Timestamp) -> Result<&Chain, Error> {
        self.require_not_deleted()?;
        let pending =
            || invalid_state("The certificate authority has no certificate yet", self.status(now));
        self.chain.as_ref().ok_or_else(pending)
    }
}

fn check_leaves_no_gap(current: &Chain, new: &Chain, now: Timestamp) -> Result<(), Error> {
    let (start, period) =
        (new.not_before(), current.not_before()..current.certificate().validity.not_after);
    if now < start && period.contains(&now) {
        return Err(invalid_request(format!(
            "the CA would stop issuing until {start}, when this certificate and its chain become \
             valid; import it then"
        )));
    }
    Ok(())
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
fn check_continues(current: &Certificate, new: &Certificate) -> Result<(), Error> {
    if !current.subject.matches(&new.subject) {
        return Err(mismatch(format!(
            "a renewed certificate must keep the CA's subject, \"{}\"",
            current.subject
        )));
    }
    // OCSP requests name the issuer by a hash of these bytes.
    if current.subject != new.subject {
        return Err(mismatch(
            "a renewed certificate must keep the CA's subject byte for byte, string types, case \
             and spacing included",
        ));
    }
    if current.key_identifier().ok() != new.key_identifier().ok() {
        return Err(mismatch("a renewed certificate must keep the CA's subject key identifier"));
    }
    Ok(())
}

pub(super) fn import_refusal(error: ImportError) -> Error {
    match error {
        ImportError::Malformed(_) => malformed(error),
        ImportError::Mismatch(_) => mismatch(error),
    }
}

pub(super) fn malformed(message: impl ToString) -> Error {
    Error::new(ErrorKind::MalformedCertificate, message)
}

fn mismatch(message: impl ToString) -> Error {
    Error::new(ErrorKind::CertificateMismatch, message)
}
