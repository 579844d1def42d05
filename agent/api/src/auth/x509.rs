//! SigV4-X509: a request signed with the key of the certificate that it carries.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::AUTHORIZATION;
use hyper::http::request::Parts;
use jiff::{SignedDuration, Timestamp};
use keyward_base::sigv4::{CERTIFICATE_HEADER, CHAIN_HEADER};
use keyward_pki::algorithm::SigningAlgorithm;
use keyward_pki::certificate::Certificate;
use keyward_pki::public_key::{KeyKind, SignatureKind};

use super::Scope;
use super::sigv4::SignedRequest;

const MAX_SKEW: SignedDuration = SignedDuration::from_mins(5);
const MAX_CERTIFICATE_BYTES: usize = 16 * 1024;
const MAX_CHAIN: usize = 5;

/// A certificate whose key has signed the request. Nothing is known yet about who issued it.
pub struct Presented {
    pub certificate: Certificate,
    /// Unordered, and perhaps unrelated.
    pub pool: Vec<Certificate>,
    pub scope: Scope,
}

/// The error is the exact reason, which is not for the caller.
pub fn verify(head: &Parts, body: &[u8], now: Timestamp) -> Result<Presented, String> {
    let authorization =
        only_header(head, AUTHORIZATION.as_str())?.ok_or("the request is not signed")?;
    let (label, fields) =
        authorization.split_once(' ').ok_or("the Authorization header is malformed")?;
    // One client names the hash that the CA used, though it signs with SHA-256 like the others.
    let parts = label.strip_prefix("AWS4-X509-").and_then(|rest| rest.split_once('-'));
    let Some((key_type, "SHA256" | "SHA384" | "SHA512")) = parts else {
        return Err("the algorithm is not one of AWS4-X509's".into());
    };
    let signed = SignedRequest::from_fields(head, fields).map_err(|error| error.to_string())?;
    let certificate =
        decode(only_header(head, CERTIFICATE_HEADER)?.ok_or("X-Amz-X509 is missing")?)
            .map_err(|fault| format!("X-Amz-X509: {fault}"))?;
    let algorithm = match (key_type, certificate.public_key.kind()) {
        ("RSA", KeyKind::Rsa) => SigningAlgorithm::RsaSha256,
        ("ECDSA", KeyKind::Ec(_)) => SigningAlgorithm::EcdsaSha256,
        _ => return Err("the algorithm does not fit the certificate's key".into()),
    };
    if signed.access_key_id != certificate.serial_number().to_string() {
        return Err("the credential is not the certificate's serial number in decimal".into());
    }
    if now.duration_since(signed.time).abs() > MAX_SKEW {
        return Err(format!("the request was signed at {}, and the time is {now:.0}", signed.time));
    }
    // AWS's guide encodes a `=` in a query's value twice, and its helper once.
    let verifies = |equals| {
        certificate.public_key.verifies(
            SignatureKind::Sha2(algorithm),
            signed.string_to_sign(label, body, equals).as_bytes(),
            &signed.signature,
        )
    };
    if !verifies("%3D") && !verifies("%253D") {
        return Err("the signature does not match the request and the certificate's key".into());
    }
    Ok(Presented {
        pool: pool(only_header(head, CHAIN_HEADER)?.unwrap_or(""), &certificate)?,
        certificate,
        scope: signed.scope,
    })
}

/// Clients add the leaf, repeats and whatever else their token holds.
fn pool(header: &str, leaf: &Certificate) -> Result<Vec<Certificate>, String> {
    let leaf = STANDARD.encode(leaf.as_der());
    let mut entries: Vec<_> = header
        .split(',')
        .map(str::trim)
        .filter(|entry| !entry.is_empty() && *entry != leaf)
        .collect();
    entries.sort_unstable();
    entries.dedup();
    if entries.len() > MAX_CHAIN {
        return Err(format!("X-Amz-X509-Chain has more than {MAX_CHAIN} certificates"));
    }
    Ok(entries.into_iter().filter_map(|entry| decode(entry).ok()).collect())
}

fn decode(text: &str) -> Result<Certificate, String> {
    let der = STANDARD.decode(text).ok().filter(|der| der.len() <= MAX_CERTIFICATE_BYTES);
    Certificate::from_der(der.ok_or("it is not base64, or is too large")?).map_err(|fault| fault.0)
}

fn only_header<'a>(head: &'a Parts, name: &str) -> Result<Option<&'a str>, String> {
    match head.headers.get_all(name).iter().collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [value] => value.to_str().map(Some).map_err(|_| format!("{name} is not ASCII")),
        _ => Err(format!("{name} appears twice")),
    }
}
