//! What anyone may fetch: health, CRLs, CA certificates and OCSP. None of it is audited.

pub mod ocsp;

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use keyward_core::Services;
use keyward_core::status::Health;
use keyward_pki::chain::Chain;
use serde_json::json;

use crate::errors;
use crate::response::{plain_text, with_content};

/// For the table of routes. A CRL is found in any folder, and OCSP at any path.
pub const ROUTES: [&str; 5] =
    ["GET /health", "GET /crl/{id}.crl", "GET /ca/{id}.cer", "GET /ca/{id}.pem", "POST /ocsp"];

/// `None` if the request is for something else.
pub async fn respond(services: &Services, request: &Parts) -> Option<Response<Bytes>> {
    if request.method != Method::GET && request.method != Method::HEAD {
        return None;
    }
    let path = request.uri.path();
    if path == "/health" {
        return Some(health(services.health().await));
    }
    let (folder, file) = path.rsplit_once('/').filter(|_| !path.starts_with("/v1/"))?;
    let (id, extension) = file.rsplit_once('.')?;
    let chain =
        async |encode: fn(Chain) -> Bytes| Ok(services.cas.public_chain(id).await?.map(encode));
    let (media_type, found) = match (folder, extension) {
        // In any folder, since a CA may have a custom path, or have had one.
        (_, "crl") => ("application/pkix-crl", services.cas.public_crl(id).await),
        ("/ca", "cer") => (
            "application/pkix-cert",
            chain(|chain| chain.certificate().as_der().to_vec().into()).await,
        ),
        ("/ca", "pem") => {
            ("application/pem-certificate-chain", chain(|chain| chain.to_pem().into()).await)
        }
        _ => return None,
    };
    Some(match found {
        Ok(Some(content)) => with_content(StatusCode::OK, media_type, content),
        Ok(None) => plain_text(StatusCode::NOT_FOUND, "not found"),
        Err(error) => plain_text(errors::status(error.kind), &error.message),
    })
}

fn health(health: Health) -> Response<Bytes> {
    let word = |works| if works { "ok" } else { "failing" };
    let mut body = json!({
        "status": word(health.is_good()), "store": word(health.store_works()), "device": word(health.device_works()),
    });
    if !health.is_good() {
        body["conditions"] = json!(health.0);
    }
    let status = if health.is_good() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    with_content(status, "application/json", format!("{body}\n").into())
}
