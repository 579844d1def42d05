//! The TLS listener's certificate, which is replaced without a restart.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use jiff::Timestamp;
use keyward_base::secret::SecretBytes;
use keyward_base::{clock, files, text};
use keyward_core::{Error, Services};
use keyward_pki::algorithm::Curve;
use keyward_pki::certificate::Certificate;
use keyward_pki::chain::Chain;
use keyward_pki::general_name::GeneralName;
use keyward_pki::pem;
use keyward_pki::pem::Label;
use keyward_pki::public_key::PublicKey;
use parking_lot::Mutex;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::announcement::Announcer;
use crate::config::CertificateSource;

const MAX_FILE_BYTES: usize = 1 << 20;

/// Handshakes fail while there is none.
#[derive(Debug, Default)]
pub struct CurrentCertificate(Mutex<Option<Arc<CertifiedKey>>>);

impl ResolvesServerCert for CurrentCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.lock().clone()
    }
}

pub fn acceptor(current: Arc<CurrentCertificate>) -> anyhow::Result<TlsAcceptor> {
    let builder = rustls::ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(current);
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

pub async fn keep_certificate(
    source: CertificateSource,
    announcer: Announcer,
    current: Arc<CurrentCertificate>,
    services: &Arc<Services>,
) -> anyhow::Result<()> {
    let keeper = Arc::new(Keeper {
        source,
        announcer,
        current,
        services: services.clone(),
        issued: Mutex::default(),
    });
    match (keeper.refresh().await, &keeper.source) {
        (Err(error), CertificateSource::Files { .. }) => return Err(error),
        // The CA may need attention that only a running agent can give. The job reports it.
        (Err(_), CertificateSource::Authority { .. }) | (Ok(()), _) => {}
    }
    services.jobs.repeat("refresh the TLS certificate", &keeper, None, |keeper| {
        Box::pin(async {
            keeper.refresh().await.map_err(|error| Error::internal(format!("{error:#}")))
        })
    });
    Ok(())
}

/// No failure of the job, which would be tried again only after a pause.
#[derive(Debug, thiserror::Error)]
#[error("it waits for a CA named {0:?}; make one with `keyward ca create`")]
struct Awaited(String);

struct Keeper {
    announcer: Announcer,
    source: CertificateSource,
    current: Arc<CurrentCertificate>,
    services: Arc<Services>,
    issued: Mutex<Option<Issued>>,
}

/// What decides when a certificate from the agent's own CA is replaced.
struct Issued {
    /// It has a start too, in case the clock was ahead at the issue.
    fresh: Range<Timestamp>,
    authority_id: String,
    authority_chain: Option<String>,
}

impl Keeper {
    /// On failure the certificate in use stays.
    async fn refresh(&self) -> anyhow::Result<()> {
        let outcome = self.replace_if_due().await;
        let fault = self.fault().map(|fault| match &outcome {
            Err(cause) => format!("{fault}: {cause:#}"),
            Ok(()) => fault,
        });
        self.services.set_tls_fault(fault);
        outcome.or_else(|error| if error.is::<Awaited>() { Ok(()) } else { Err(error) })
    }

    fn fault(&self) -> Option<String> {
        let Some(current) = self.current.0.lock().clone() else {
            return Some("it has no certificate".into());
        };
        let end = Certificate::from_der(current.cert.first()?.to_vec()).ok()?.validity.not_after;
        (end < self.services.core.clock.now()).then(|| format!("its certificate expired at {end}"))
    }

    async fn is_fresh(&self) -> Result<bool, Error> {
        let now = self.services.core.clock.now();
        let (id, chain) = match &*self.issued.lock() {
            Some(issued) if issued.fresh.contains(&now) => {
                (issued.authority_id.clone(), issued.authority_chain.clone())
            }
            _ => return Ok(false),
        };
        let current = self.services.cas.public_chain(&id).await?;
        Ok(current.is_none_or(|current| Some(current.to_pem()) == chain))
    }

    async fn replace_if_due(&self) -> anyhow::Result<()> {
        let (chain, key) = match &self.source {
            CertificateSource::Files { certificate, key } => {
                let chain = read_chain(certificate)
                    .with_context(|| format!("TLS certificate {}", certificate.display()))?;
                if self.current.0.lock().as_ref().is_some_and(|current| current.cert == chain) {
                    return Ok(());
                }
                (chain, read_key(key).with_context(|| format!("TLS key {}", key.display()))?)
            }
            CertificateSource::Authority { .. } if self.is_fresh().await? => {
                return Ok(());
            }
            CertificateSource::Authority { ca, names, days } => {
                self.issue(ca, names, *days).await?
            }
        };
        let certified = CertifiedKey::from_der(chain, key, &default_provider())
            .context("the TLS key does not fit its certificate")?;
        self.services.hosts.set_listener(self.announcer.describe(&certified.cert));
        *self.current.0.lock() = Some(Arc::new(certified));
        Ok(())
    }

    /// The key is new each time, and is only ever in memory.
    async fn issue(
        &self,
        ca: &str,
        names: &[String],
        days: i64,
    ) -> anyhow::Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING)?;
        let public_key = PublicKey::ec(Curve::P256, key.public_key().as_ref())?;
        let name = |name: &String| {
            name.parse().map_or_else(|_| GeneralName::Dns(name.clone()), GeneralName::ip)
        };
        let names: Vec<_> = names.iter().map(name).collect();
        let issued =
            self.services.cas.issue_to_agent(ca, public_key, names, clock::days(days)).await;
        let issued = issued.map_err(|error| anyhow!("{ca}: {}", error.reason()))?;
        let issued = issued.ok_or_else(|| Awaited(ca.to_owned()))?;

        let (now, not_after) = (issued.record.issued_at, issued.record.validity.not_after);
        *self.issued.lock() = Some(Issued {
            fresh: issued.record.validity.not_before
                ..clock::add(now, not_after.duration_since(now) * 2 / 3),
            authority_id: issued.authority.id.clone(),
            authority_chain: issued.authority.chain.as_ref().map(Chain::to_pem),
        });
        let chain = issued.certificate_pem() + &issued.chain_pem().unwrap_or_default();
        Ok((
            decode_chain(chain.as_bytes())?,
            PrivatePkcs8KeyDer::from(key.to_pkcs8v1()?.as_ref().to_vec()).into(),
        ))
    }
}

fn read(path: &Path) -> std::io::Result<Vec<u8>> {
    files::read_bounded(std::fs::File::open(path)?, MAX_FILE_BYTES)
}

fn read_chain(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    decode_chain(&read(path)?)
}

fn decode_chain(content: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    Ok(pem::decode_all(Label::Certificate, content)?
        .into_iter()
        .map(CertificateDer::from)
        .collect())
}

fn read_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let content = SecretBytes::from(read(path)?);
    // The library's error could quote a line of the key.
    match text::decode(content.expose()).map(|text| PrivateKeyDer::from_pem_slice(text.as_bytes()))
    {
        Some(Ok(key)) => Ok(key),
        _ => bail!("it holds no unencrypted PEM private key"),
    }
}
