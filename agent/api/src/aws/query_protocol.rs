//! AWS Query, as STS speaks it: a form in, XML out.

use bytes::Bytes;
use hyper::header::CONTENT_TYPE;
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use keyward_base::query;
use keyward_core::Error;
use serde_json::Map;

use super::json_protocol::{REQUEST_ID_HEADER, TARGET_HEADER};
use super::{Failure, json_protocol};

const NAMESPACE: &str = "https://sts.amazonaws.com/doc/2011-06-15/";

const MAX_FORM_BYTES: usize = 16 * 1024;

pub fn is_used_by(head: &Parts) -> bool {
    let is_form = head
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|value| value.as_bytes().starts_with(b"application/x-www-form-urlencoded"));
    let names_action =
        query::pairs(head.uri.query().unwrap_or("")).any(|(name, _)| name == "Action");
    head.uri.path() == "/"
        && !head.headers.contains_key(TARGET_HEADER)
        && (names_action || (is_form && head.method == Method::POST))
}

pub fn members(head: &Parts, body: &[u8]) -> Result<Vec<u8>, Error> {
    if body.len() > MAX_FORM_BYTES {
        return Err(Error::invalid(format!("the form is larger than {MAX_FORM_BYTES} bytes")));
    }
    let form = format!("{}&{}", head.uri.query().unwrap_or(""), String::from_utf8_lossy(body));
    let pairs = query::pairs(&form).filter(|(name, _)| !name.starts_with("X-Amz-"));
    json_protocol::encode(&pairs.map(|(name, value)| (name, value.into())).collect::<Map<_, _>>())
}

/// One XML element with text in it.
pub fn element(name: &str, text: &str) -> String {
    format!(
        "<{name}>{}</{name}>",
        keyward_base::text::printable(text)
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;")
    )
}

/// A success holds the elements of its result.
pub fn response(
    outcome: Result<Vec<u8>, Failure>,
    operation: &str,
    request_id: &str,
) -> Response<Bytes> {
    let id = element("RequestId", request_id);
    let (status, root, content) = match outcome {
        Ok(result) => (
            StatusCode::OK,
            operation,
            format!(
                "<{operation}Result>{}</{operation}Result><ResponseMetadata>{id}</ResponseMetadata>",
                String::from_utf8_lossy(&result)
            ),
        ),
        Err(error) => {
            let side = if error.status.is_server_error() { "Receiver" } else { "Sender" };
            (
                error.status,
                "Error",
                format!(
                    "<Error>{}{}{}</Error>{id}",
                    element("Type", side),
                    element("Code", error.code),
                    element("Message", &error.message)
                ),
            )
        }
    };
    let body = format!("<{root}Response xmlns=\"{NAMESPACE}\">{content}</{root}Response>");
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, "text/xml")
        .header(REQUEST_ID_HEADER, request_id)
        .body(body.into())
        .expect("a request id is a valid header value")
}
