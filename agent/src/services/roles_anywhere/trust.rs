//! Whether a presented certificate is trusted: its path, and revocation along it.

use hyper::StatusCode;
use jiff::Timestamp;
use keyward_pki::certificate::Certificate;
use keyward_pki::path;
use keyward_pki::received_crl::ReceivedCrl;
use keyward_store::{StoreError, Tx};

use super::records::Record;
use super::{Anchor, Crl};
use crate::auth::x509::Presented;
use crate::aws::ApiError;
use crate::services::private_ca;

pub struct Trusted {
    pub anchor: Record<Anchor>,
    /// The leaf first; after the anchor, whatever the agent knows to be above it.
    pub path: Vec<Certificate>,
    /// Trusted CAs that are not on the path, but have the name of one that is.
    other_issuers: Vec<Certificate>,
    /// When the first certificate from the leaf to the anchor expires.
    pub until: Timestamp,
}

/// The caller gets AWS's words, and the audit log the exact reason.
pub fn refusal(message: impl ToString, reason: impl ToString) -> ApiError {
    ApiError {
        cause: Some(reason.to_string()),
        ..ApiError::access_denied(message).with_status(StatusCode::FORBIDDEN)
    }
}

pub fn enabled_anchor(
    tx: &Tx<'_>,
    account: &str,
    region: &str,
    arn: &str,
) -> Result<Record<Anchor>, ApiError> {
    match Record::<Anchor>::find(tx, account, region, arn)? {
        Some(anchor) if anchor.enabled => Ok(anchor),
        found => Err(refusal(
            "Specified Trust Anchor wasn't found.",
            if found.is_some() {
                "the trust anchor is disabled"
            } else {
                "there is no such trust anchor in the signature's region"
            },
        )),
    }
}

impl Trusted {
    pub fn establish(
        tx: &Tx<'_>,
        account: &str,
        anchor: Record<Anchor>,
        presented: &Presented,
        now: Timestamp,
    ) -> Result<Self, ApiError> {
        let (leaf, known) = (&presented.certificate, anchor.content.certificates(tx, account)?);
        path::check_end_entity(leaf).map_err(|fault| {
            refusal(
                "Untrusted certificate. Insufficient certificate",
                format!("the certificate cannot be used: {fault}"),
            )
        })?;
        let path = path::validate(leaf, &presented.pool, &known.trusted, now).map_err(|fault| {
            refusal(
                "Untrusted signing certificate",
                if known.trusted.is_empty() {
                    "the trust anchor's CA has been deleted"
                } else {
                    &fault.0
                },
            )
        })?;
        let top = path.last().copied().unwrap_or(leaf);
        let has_issued_top = |other: &&Certificate| {
            !top.is_self_issued()
                && top.issuer.matches(&other.subject)
                && top.is_signed_by(&other.public_key).unwrap_or(false)
        };
        let above = match private_ca::issuers_of(tx, top)? {
            Some(chain) if !top.is_self_issued() => chain,
            _ => known.trusted.iter().filter(has_issued_top).chain(&known.above).cloned().collect(),
        };
        let is_other_key = |other: &&Certificate| {
            path.iter().any(|member| member.issuer.matches(&other.subject))
                && path.iter().all(|member| member.public_key != other.public_key)
        };
        let is_trusted = |other: &&Certificate| {
            path::check_issuer(other).is_ok()
                && path::validate(other, &presented.pool, &known.trusted, now).is_ok()
        };
        let sent = presented.pool.iter().filter(is_other_key).filter(is_trusted);
        let other_issuers =
            known.trusted.iter().filter(is_other_key).chain(sent).cloned().collect();
        let ends = path.iter().map(|certificate| certificate.validity.not_after);
        let until = ends.fold(leaf.validity.not_after, Timestamp::min);
        Ok(Self {
            anchor,
            other_issuers,
            until,
            path: path.into_iter().cloned().chain(above).collect(),
        })
    }

    pub fn check_imported_crls(&self, tx: &Tx<'_>) -> Result<(), ApiError> {
        for record in
            Record::<Crl>::with_parent(tx, &self.anchor.id)?.iter().filter(|record| record.enabled)
        {
            let crl =
                ReceivedCrl::parse(&record.content.crl_data.0).map_err(StoreError::corrupt)?;
            let issued = self.path.split_last().map_or(&[][..], |(_, below)| below);
            for (depth, listed) in issued.iter().enumerate().filter(|(_, one)| crl.lists(one)) {
                // A CA that has changed keys signs one CRL for what all of them issued.
                let mut signers = self.path[depth + 1..].iter().chain(&self.other_issuers);
                if signers
                    .any(|signer| signer.subject.matches(&crl.issuer) && crl.is_signed_by(signer))
                {
                    return Err(revoked(listed, &format!("is on the imported CRL {}", record.id)));
                }
                tracing::warn!(
                    crl = record.id,
                    serial = listed.hex_serial(),
                    "an imported CRL lists a certificate, but was not signed by its issuer, and is ignored"
                );
            }
        }
        Ok(())
    }

    pub fn check_own_revocations(&self, tx: &Tx<'_>) -> Result<(), ApiError> {
        for certificate in &self.path {
            if private_ca::has_revoked(tx, certificate)? {
                return Err(revoked(certificate, "was revoked by a CA of this agent"));
            }
        }
        Ok(())
    }
}

fn revoked(certificate: &Certificate, how: &str) -> ApiError {
    refusal(
        "Certificate revoked",
        format!(
            "the certificate {} of \"{}\" {how}",
            certificate.hex_serial(),
            certificate.subject
        ),
    )
}
