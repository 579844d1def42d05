//! Trust anchors.

use jiff::Timestamp;
use keyward_base::bounded::Text;
use keyward_base::named_enum;
use keyward_pki::certificate::Certificate;
use keyward_pki::{Malformed, chain, path};
use keyward_store::{StoreError, Tx};

use super::records::{Changed, Content, Naming, OnRecord};
use super::{Federation, NotificationSetting, Record, notifications, records};
use crate::{Error, ca};

const MAX_CERTIFICATES: usize = 2;

named_enum! {
    pub enum SourceType {
        PrivateCa = "AWS_ACM_PCA",
        Bundle = "CERTIFICATE_BUNDLE",
        Repository = "SELF_SIGNED_REPOSITORY",
    }
}

stored! { "camelCase":
    pub struct Source {
        pub source_type: SourceType,
        pub source_data: SourceData,
    }

    pub struct SourceData {
        pub x509_certificate_data: Option<Text<1, 204_800>>,
        pub acm_pca_arn: Option<Text<1, 1011>>,
    }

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
}

impl Anchor {
    /// A CA of the agent's is read now: a renewal holds at once, and a deleted one gives nothing.
    pub(super) fn certificates(
        &self,
        tx: &Tx<'_>,
        account: &str,
    ) -> Result<Certificates, StoreError> {
        let data = &self.source.source_data;
        if let Some(pem) = &data.x509_certificate_data {
            return Ok(Certificates {
                trusted: Certificate::parse_chain(pem.as_bytes()).map_err(StoreError::corrupt)?,
                above: Vec::new(),
            });
        }
        let chain = ca::chain_of(tx, account, data.acm_pca_arn.as_deref().unwrap_or(""))?;
        Ok(chain
            .map(|chain| Certificates {
                trusted: vec![chain.certificate().clone()],
                above: chain.parents().to_vec(),
            })
            .unwrap_or_default())
    }

    fn check(&self, tx: &Tx<'_>, account: &str, now: Timestamp) -> Result<(), Error> {
        let Source { source_type, source_data } = &self.source;
        let certificates =
            match (source_type, &source_data.x509_certificate_data, &source_data.acm_pca_arn) {
                (SourceType::Bundle, Some(pem), None) if pem.contains("PRIVATE KEY") => {
                    Err(Malformed::new("it holds a private key"))
                }
                (SourceType::Bundle, Some(pem), None) => Certificate::parse_chain(pem.as_bytes()),
                (SourceType::PrivateCa, None, Some(_)) => {
                    Ok(self.certificates(tx, account)?.trusted)
                }
                _ => Err(Malformed::new(
                    "it must be a CERTIFICATE_BUNDLE with x509CertificateData, or an \
                 AWS_ACM_PCA with acmPcaArn",
                )),
            };
        let fault = match &certificates
            .map_err(|fault| Error::invalid(format!("source: {fault}")))?[..]
        {
            [] => Some("acmPcaArn names no CA of this agent that has a certificate".into()),
            all if all.len() > MAX_CERTIFICATES => {
                Some(format!("a trust anchor holds at most {MAX_CERTIFICATES} certificates"))
            }
            all => all.iter().find_map(|certificate| {
                check_fitness(certificate, now).err().map(|fault| chain::blame(certificate, fault))
            }),
        };
        fault.map_or(Ok(()), |fault| Err(Error::invalid(format!("source: {fault}"))))
    }
}

impl Federation {
    pub async fn create_anchor(
        &self,
        allowed: OnRecord<'_, Anchor>,
        settings: Vec<NotificationSetting>,
    ) -> Result<Record<Anchor>, Error> {
        let (account, now) = (self.core.account.clone(), allowed.call().now);
        records::insert(allowed, move |tx, Record { content, .. }| {
            notifications::put(content, settings)?;
            content.check(tx, &account, now)
        })
        .await
    }

    pub async fn update_anchor(
        &self,
        anchor: OnRecord<'_, Anchor>,
        naming: Naming,
        source: Option<Source>,
    ) -> Result<Changed<Anchor>, Error> {
        let (account, now) = (self.core.account.clone(), anchor.call().now);
        records::change(anchor, move |tx, record| {
            if let Some(source) = source {
                record.content.source = source;
                record.content.check(tx, &account, now)?;
            }
            record.rename(naming)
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
