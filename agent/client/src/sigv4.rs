//! Signs requests with AWS Signature Version 4: with an access key, or with a certificate's key.

use anyhow::Context;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::AUTHORIZATION;
use hyper::http::request::Builder;
use jiff::Timestamp;
use keyward_base::secret::SecretBytes;
use keyward_base::sigv4::{CERTIFICATE_HEADER, CHAIN_HEADER, DATE_FORMAT, ENCODED};
use keyward_device::workload::{Access, WorkloadKey};
use keyward_pki::algorithm::Hash;
use keyward_pki::certificate::Certificate;
use keyward_pki::public_key::KeyKind;
use percent_encoding::utf8_percent_encode;

/// It signs every header that the request has. A query must be sorted and encoded already.
pub struct Signing<'a> {
    /// The `Host` header, which the connection adds.
    pub host: &'a str,
    pub region: &'a str,
    pub service: &'a str,
    pub body: &'a [u8],
}

impl Signing<'_> {
    pub fn with_access_key(
        &self,
        request: Builder,
        id: &str,
        secret: &SecretBytes,
    ) -> anyhow::Result<Builder> {
        self.sign(request, "AWS4-HMAC-SHA256", id, |text, scope| {
            let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
            let first = key(SecretBytes::from([b"AWS4", secret.expose()].concat()).expose());
            let last = scope
                .split('/')
                .fold(first, |previous, part| key(hmac::sign(&previous, part.as_bytes()).as_ref()));
            Ok(hmac::sign(&last, text.as_bytes()).as_ref().to_vec())
        })
    }

    pub fn with_certificate(
        &self,
        request: Builder,
        certificate: &Certificate,
        chain: &[Certificate],
        key: &WorkloadKey,
        access: &Access,
    ) -> anyhow::Result<Builder> {
        let encoded = |certificate: &Certificate| STANDARD.encode(certificate.as_der());
        let mut request = request.header(CERTIFICATE_HEADER, encoded(certificate));
        if !chain.is_empty() {
            request =
                request.header(CHAIN_HEADER, Vec::from_iter(chain.iter().map(encoded)).join(","));
        }
        let algorithm = match certificate.public_key.kind() {
            KeyKind::Rsa => "AWS4-X509-RSA-SHA256",
            _ => "AWS4-X509-ECDSA-SHA256",
        };
        self.sign(request, algorithm, &certificate.serial_number().to_string(), |text, _| {
            key.sign(Hash::Sha256, text.as_bytes(), Some(&certificate.public_key), access)
        })
    }

    /// `sign` is given the string to sign, and the scope.
    fn sign(
        &self,
        request: Builder,
        algorithm: &str,
        id: &str,
        sign: impl FnOnce(&str, &str) -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<Builder> {
        let time = Timestamp::now().strftime(DATE_FORMAT).to_string();
        let request = request.header("x-amz-date", &time);
        let parts = request.method_ref().zip(request.uri_ref()).zip(request.headers_ref());
        let ((method, uri), given) = parts.context("the request cannot be written in HTTP")?;
        let mut headers = vec![("host", self.host)];
        for (name, value) in given {
            headers.push((name.as_str(), value.to_str()?));
        }
        headers.sort_unstable();
        let lines: String =
            headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let names = Vec::from_iter(headers.iter().map(|(name, _)| *name)).join(";");
        // The path is encoded a second time, as it is for every service but S3.
        let path = utf8_percent_encode(uri.path(), ENCODED).to_string().replace("%2F", "/");
        let hash = |bytes: &[u8]| hex::encode(Hash::Sha256.digest(bytes));
        let query = uri.query().unwrap_or("");
        let canonical = format!("{method}\n{path}\n{query}\n{lines}\n{names}\n{}", hash(self.body));
        let scope = format!("{}/{}/{}/aws4_request", &time[..8], self.region, self.service);
        let text = format!("{algorithm}\n{time}\n{scope}\n{}", hash(canonical.as_bytes()));
        let signature = hex::encode(sign(&text, &scope)?);
        let fields =
            format!("Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}");
        Ok(request.header(AUTHORIZATION, format!("{algorithm} {fields}")))
    }
}
