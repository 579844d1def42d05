//! OCSP over HTTP (RFC 6960, appendix A). A CA's custom name may put it at any path.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use keyward_core::ca::{Authorities, OCSP_PATH};
use keyward_pki::ocsp::{Refusal, Request};
use percent_encoding::percent_decode_str;

use crate::response::with_content;

const MAX_REQUEST_BYTES: usize = 8192;

pub fn is_asked_for(head: &Parts) -> bool {
    let is_at_own_path = head
        .uri
        .path()
        .strip_prefix(OCSP_PATH)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    match head.method {
        Method::POST => {
            is_at_own_path
                || head
                    .headers
                    .get(CONTENT_TYPE)
                    .is_some_and(|media_type| media_type == "application/ocsp-request")
        }
        Method::GET => {
            is_at_own_path || (!head.uri.path().starts_with("/v1/") && from_path(head).is_some())
        }
        _ => false,
    }
}

pub async fn respond(
    ca: &Authorities,
    head: &Parts,
    body: Incoming,
    out_of_patience: impl Future<Output = ()>,
) -> Response<Bytes> {
    let request = match head.method {
        Method::GET => from_path(head),
        _ => tokio::select! {
            biased;
            content = Limited::new(body, MAX_REQUEST_BYTES).collect() => {
                content.ok().and_then(|content| Request::parse(&content.to_bytes()).ok())
            }
            () = out_of_patience => None,
        },
    };
    let answer = match request {
        Some(request) => ca.answer_ocsp(request).await,
        None => Err(Refusal::Malformed),
    };
    with_content(
        StatusCode::OK,
        "application/ocsp-response",
        answer.unwrap_or_else(|refusal| refusal.to_der().into()),
    )
}

/// Clients do not always escape the slashes in base64, which for a request always starts with M.
fn from_path(head: &Parts) -> Option<Request> {
    let path = percent_decode_str(head.uri.path())
        .decode_utf8()
        .ok()
        .filter(|path| path.len() <= MAX_REQUEST_BYTES)?;
    let mut candidates =
        path.match_indices("/M").take(4).map(|(start, _)| path[start + 1..].trim_end_matches('='));
    candidates.find_map(|text| Request::parse(&STANDARD_NO_PAD.decode(text).ok()?).ok())
}
