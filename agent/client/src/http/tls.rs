//! Whom a TLS client believes.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{anyhow, bail};
use keyward_pki::pem;
use keyward_pki::pem::Label;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme, crypto};

const MAX_BUNDLE_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
pub enum Trust<'a> {
    System,
    File(&'a Path),
    /// In DER.
    These(&'a [Vec<u8>]),
    /// Only for the helper's `--no-verify-ssl`.
    Anyone,
}

impl<'a> From<Option<&'a Path>> for Trust<'a> {
    fn from(ca_file: Option<&'a Path>) -> Self {
        ca_file.map_or(Self::System, Self::File)
    }
}

pub fn config(trust: Trust<'_>) -> anyhow::Result<Arc<ClientConfig>> {
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?;
    let read = |path: &Path| {
        anyhow::Ok(pem::decode_all(
            Label::Certificate,
            &keyward_base::files::read_bounded(File::open(path)?, MAX_BUNDLE_BYTES)?,
        )?)
    };
    let certificates = match trust {
        Trust::File(path) => read(path)
            .map_err(|cause| anyhow!("cannot use the CA file {}: {cause}", path.display()))?
            .into_iter()
            .map(Into::into)
            .collect(),
        Trust::These(roots) => roots.iter().cloned().map(Into::into).collect(),
        Trust::System => rustls_native_certs::load_native_certs().certs,
        Trust::Anyone => {
            let verifier = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
            return Ok(Arc::new(
                builder
                    .dangerous()
                    .with_custom_certificate_verifier(verifier)
                    .with_no_client_auth(),
            ));
        }
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(certificates).0 == 0 {
        bail!("there is no usable CA certificate to verify the server with");
    }
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
