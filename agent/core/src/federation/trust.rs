//! Whether a presented certificate is trusted: its path, and revocation along it.
use std::time::Duration;

use jiff::Timestamp;
use keyward_base::sync::WaitQueue;
use keyward_pki::certificate::Certificate;
use keyward_pki::path;
use keyward_pki::received_crl::ReceivedCrl;
use keyward_store::{StoreError, Tx};
use tokio::sync::Semaphore;

use super::anchors::Certificates;
use super::records::Record;
use super::{Anchor, Crl, SessionRequest};
use crate::{Error, ca};

pub struct Trusted {
    pub anchor: Record<Anchor>,
    /// The leaf first; after the anchor, whatever the agent knows to be above it.
    pub path: Vec<Certificate>,
    /// How many of `path` lead up to the anchor, with it.
    to_anchor: usize,
    /// Trusted CAs that are not on the path, but have the name of one that is.
    other_issuers: Vec<Certificate>,
    /// When the first certificate from the leaf to the anchor expires.
    pub until: Timestamp,
}

/// The caller gets AWS's words, and the audit log the exact reason.
pub fn refusal(message: impl ToString, reason: impl ToString) -> Error {
    Error::denied(message).with_cause(reason)
}

/// Anybody can send certificates, so only two paths are validated at a time.
pub struct Validations {
    running: Semaphore,
    waiting: WaitQueue<512>,
}

impl Default for Validations {
    fn default() -> Self {
        Self { running: Semaphore::new(2), waiting: WaitQueue::default() }
    }
}

impl Validations {
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let running = self.waiting.wait(Duration::from_secs(10), self.running.acquire()).await;
        let _running =
            running.ok_or_else(|| Error::throttled("too many certificates are being checked"))?;
        tokio::task::spawn_blocking(work).await.map_err(Error::internal)
    }
}

/// A trust anchor with its certificates.
pub struct Known {
    anchor: Record<Anchor>,
    certificates: Certificates,
}

impl Known {
    pub fn load(tx: &Tx<'_>, account: &str, region: &str, arn: &str) -> Result<Self, Error> {
        let missing = |reason| Err(refusal("Specified Trust Anchor wasn't found.", reason));
        match Record::<Anchor>::find(tx, account, region, arn)? {
            Some(anchor) if anchor.enabled => {
                Ok(Self { certificates: anchor.content.certificates(tx, account)?, anchor })
            }
            Some(_) => missing("the trust anchor is disabled"),
            None => missing("there is no such trust anchor in the signature's region"),
        }
    }
}

impl Trusted {
    /// It checks signatures, so it runs outside any transaction. [`Self::with_own_issuers`] follows.
    pub fn establish(
        known: Known,
        presented: &SessionRequest,
        now: Timestamp,
    ) -> Result<Self, Error> {
        let (Known { anchor, certificates: known }, leaf) = (known, &presented.certificate);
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
        let above = known.trusted.iter().filter(has_issued_top).chain(&known.above).cloned();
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
        let (to_anchor, path) = (path.len(), path.into_iter().cloned().chain(above).collect());
        Ok(Self { anchor, path, to_anchor, other_issuers, until })
    }

    /// If a CA of the agent's issued the anchor, its records say best what is above that.
    pub fn with_own_issuers(mut self, tx: &Tx<'_>) -> Result<Self, StoreError> {
        let top = self.path[..self.to_anchor].last().filter(|top| !top.is_self_issued());
        if let Some(chain) = top.map_or(Ok(None), |top| ca::issuers_of(tx, top))? {
            self.path.splice(self.to_anchor.., chain);
        }
        Ok(self)
    }

    pub fn check_imported_crls(&self, tx: &Tx<'_>) -> Result<(), Error> {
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
                    "an imported CRL lists a certificate, but was not signed by its issuer, and \
                     is ignored"
                );
            }
        }
        Ok(())
    }

    pub fn check_own_revocations(&self, tx: &Tx<'_>) -> Result<(), Error> {
        for certificate in &self.path {
            if ca::has_revoked(tx, certificate)? {
                return Err(revoked(certificate, "was revoked by a CA of this agent"));
            }
        }
        Ok(())
    }
}

fn revoked(certificate: &Certificate, how: &str) -> Error {
    refusal(
        "Certificate revoked",
        format!(
            "the certificate {} of \"{}\" {how}",
            certificate.hex_serial(),
            certificate.subject
        ),
    )
}
