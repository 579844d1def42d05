//! Trust anchors.

use jiff::Timestamp;
use keyward_pki::certificate::Certificate;
use keyward_pki::{Malformed, chain, path};
use keyward_store::{StoreError, Tx};
use serde_json::{Value, json};

use super::records::{Common, Content};
use super::wire::{self, NotificationSetting, Source, SourceType, camel_case};
use super::{RolesAnywhere, notifications};
use crate::aws::ApiError;
use crate::services::{Call, Resource, private_ca};

const MAX_CERTIFICATES: usize = 2;

camel_case! {
    pub struct Anchor {
        pub source: Source,
        /// Only those that differ from the defaults.
        pub notification_settings: Vec<NotificationSetting>,
    }
}

#[derive(Default)]
pub struct Certificates {
    pub trusted: Vec<Certificate>,
    /// For a CA of the agent's, the rest of its chain. Revoking one of these ends the trust too.
    pub above: Vec<Certificate>,
}

impl Content for Anchor {
    const KIND: &str = "trust-anchor";
    const MEMBER: &str = "trustAnchor";

    fn complete(&self, shown: &mut Value, account: &str) {
        shown["crlDpRevocationEnabled"] = json!(false);
        shown["notificationSettings"] = notifications::shown(self, account);
    }
}

impl Anchor {
    /// A CA of the agent's is read now: a renewal holds at once, and a deleted one gives nothing.
    pub fn certificates(&self, tx: &Tx<'_>, account: &str) -> Result<Certificates, StoreError> {
        let data = &self.source.source_data;
        if let Some(pem) = &data.x509_certificate_data {
            return Ok(Certificates {
                trusted: Certificate::parse_chain(pem.as_bytes()).map_err(StoreError::corrupt)?,
                above: Vec::new(),
            });
        }
        let chain = private_ca::chain_of(tx, account, data.acm_pca_arn.as_deref().unwrap_or(""))?;
        Ok(chain
            .map(|chain| Certificates {
                trusted: vec![chain.certificate().clone()],
                above: chain.parents().to_vec(),
            })
            .unwrap_or_default())
    }

    fn check(&self, tx: &Tx<'_>, account: &str, now: Timestamp) -> Result<(), ApiError> {
        let Source { source_type, source_data } = &self.source;
        let certificates = match (
            source_type,
            &source_data.x509_certificate_data,
            &source_data.acm_pca_arn,
        ) {
            (SourceType::Bundle, Some(pem), None) if pem.contains("PRIVATE KEY") => {
                Err(Malformed::new("it holds a private key"))
            }
            (SourceType::Bundle, Some(pem), None) => Certificate::parse_chain(pem.as_bytes()),
            (SourceType::PrivateCa, None, Some(_)) => Ok(self.certificates(tx, account)?.trusted),
            _ => Err(Malformed::new(
                "it must be a CERTIFICATE_BUNDLE with x509CertificateData, or an AWS_ACM_PCA with acmPcaArn",
            )),
        };
        let fault = match &certificates
            .map_err(|fault| ApiError::constraint(format!("source: {fault}")))?[..]
        {
            [] => Some("acmPcaArn names no CA of this agent that has a certificate".into()),
            all if all.len() > MAX_CERTIFICATES => {
                Some(format!("a trust anchor holds at most {MAX_CERTIFICATES} certificates"))
            }
            all => all.iter().find_map(|certificate| {
                check_fitness(certificate, now).err().map(|fault| chain::blame(certificate, fault))
            }),
        };
        fault.map_or(Ok(()), |fault| Err(ApiError::constraint(format!("source: {fault}"))))
    }
}

impl RolesAnywhere {
    pub(super) async fn create_anchor(
        &self,
        call: &Call,
        request: wire::CreateAnchor,
    ) -> Result<Value, ApiError> {
        let common = Common {
            name: request.name,
            alias: request.alias_name,
            enabled: request.enabled.unwrap_or(false),
            tags: request.tags,
        };
        let mut record = self
            .draft(
                call,
                common,
                Anchor { source: request.source, notification_settings: Vec::new() },
            )
            .await?;
        refuse_fetching(request.crl_dp_revocation_enabled)?;
        notifications::put(
            &mut record.content,
            request.notification_settings.map(|list| list.0).unwrap_or_default(),
        )?;
        let (account, now) = (self.core.account.clone(), call.now);
        self.insert(record, move |tx, record| record.content.check(tx, &account, now)).await
    }

    pub(super) async fn update_anchor(
        &self,
        call: &Call,
        request: wire::UpdateAnchor,
    ) -> Result<Value, ApiError> {
        let record = self.authorized::<Anchor>(call, &request.id, Resource::default()).await?;
        refuse_fetching(request.crl_dp_revocation_enabled)?;
        let (account, now) = (self.core.account.clone(), call.now);
        self.change(call, record, move |tx, record| {
            if let Some(source) = request.source {
                record.content.source = source;
                record.content.check(tx, &account, now)?;
            }
            record.rename(request.name, request.alias_name)
        })
        .await
    }
}

fn check_fitness(certificate: &Certificate, now: Timestamp) -> Result<(), Malformed> {
    if !certificate.basic_constraints()?.is_some_and(|constraints| constraints.ca) {
        // AWS's words, which people search for.
        return Err(Malformed::new("Incorrect basic constraints for CA certificate"));
    }
    if certificate.validity.not_after < now {
        return Err(Malformed(format!("it expired at {}", certificate.validity.not_after)));
    }
    certificate.check_signature_strength()?;
    chain::check_critical(certificate)?;
    path::check_issuer(certificate)
}

fn refuse_fetching(wanted: Option<bool>) -> Result<(), ApiError> {
    match wanted {
        Some(true) => Err(ApiError::constraint(
            "crlDpRevocationEnabled: the agent does not fetch CRLs; import them, or use one of its own CAs, whose revocations hold at once",
        )),
        _ => Ok(()),
    }
}
