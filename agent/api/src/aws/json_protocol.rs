//! AWS JSON 1.1: the operation is in `X-Amz-Target`, and its members are the body.

use std::borrow::Cow;

use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::http::request::{Builder, Parts};
use hyper::{Request, Response, StatusCode};
use keyward_core::{Error, ErrorKind};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, json};

use super::Failure;

pub const TARGET_HEADER: HeaderName = HeaderName::from_static("x-amz-target");
/// Keyward's own: picks the region of a request that has no signature.
pub const REGION_HEADER: HeaderName = HeaderName::from_static("x-keyward-region");
pub(super) const REQUEST_ID_HEADER: HeaderName = HeaderName::from_static("x-amzn-requestid");
pub const MEDIA_TYPE: &str = "application/x-amz-json-1.1";

/// The request's members as JSON. A presigned URL from an SDK carries them in its query instead.
pub fn members<'a>(request: &Parts, body: &'a [u8]) -> Result<Cow<'a, [u8]>, Error> {
    let mut from_query = Map::new();
    let query = request.uri.query().unwrap_or("");
    for (name, value) in keyward_base::query::assignments(query) {
        if !name.starts_with("X-Amz-") && from_query.insert(name, value.into()).is_some() {
            return Err(Error::new(
                ErrorKind::MalformedQuery,
                "a member appears twice in the query",
            ));
        }
    }
    match (body.trim_ascii().is_empty(), from_query.is_empty()) {
        (true, _) => Ok(encode(&from_query)?.into()),
        (false, true) => Ok(body.into()),
        (false, false) => Err(Error::new(
            ErrorKind::MalformedQuery,
            "members belong in the body or in the query, not in both",
        )),
    }
}

pub fn decode<T: DeserializeOwned>(members: &[u8]) -> Result<T, Error> {
    if !members.trim_ascii_start().starts_with(b"{") {
        return Err(Error::new(ErrorKind::MalformedBody, "the body must be a JSON object"));
    }
    Ok(keyward_base::json::parse(members)?)
}

pub fn encode(reply: &impl Serialize) -> Result<Vec<u8>, Error> {
    // Room for a usual secret, which growing would copy three times.
    let mut body = Vec::with_capacity(2048);
    serde_json::to_writer(&mut body, reply).map_err(Error::internal)?;
    Ok(body)
}

/// A reply that is already in its protocol's form.
pub struct Verbatim(pub Vec<u8>);

pub trait Reply {
    fn encoded(self) -> Result<Vec<u8>, Error>;
}

impl<T: Serialize> Reply for T {
    fn encoded(self) -> Result<Vec<u8>, Error> {
        encode(&self)
    }
}

impl Reply for Verbatim {
    fn encoded(self) -> Result<Vec<u8>, Error> {
        Ok(self.0)
    }
}

pub fn response(outcome: Result<Vec<u8>, Failure>, request_id: &str) -> Response<Bytes> {
    let head = Response::builder()
        .header(CONTENT_TYPE, const { HeaderValue::from_static(MEDIA_TYPE) })
        .header(REQUEST_ID_HEADER, request_id);
    let response = match outcome {
        Ok(body) => head.status(StatusCode::OK).body(body.into()),
        Err(error) => {
            let body = json!({"__type": error.code, "message": error.message}).to_string();
            head.status(error.status).header("x-amzn-errortype", error.code).body(body.into())
        }
    };
    response.expect("request ids and error codes are valid header values")
}

/// The head of a request, for the agent's own clients.
pub fn request(target: &str, operation: &str, region: Option<&str>) -> Builder {
    let request = Request::post("/")
        .header(CONTENT_TYPE, MEDIA_TYPE)
        .header(TARGET_HEADER, format!("{target}.{operation}"));
    region.into_iter().fold(request, |request, region| request.header(REGION_HEADER, region))
}

/// An error as a client receives it.
#[derive(Debug, serde::Deserialize, thiserror::Error)]
#[error("{message} ({code})")]
pub struct ErrorBody {
    #[serde(rename = "__type")]
    pub code: String,
    message: String,
}

impl ErrorBody {
    pub fn read(reply: &Response<Bytes>) -> Self {
        serde_json::from_slice(reply.body()).unwrap_or_else(|_| Self {
            code: reply.status().to_string(),
            message: "the request was refused".into(),
        })
    }
}
