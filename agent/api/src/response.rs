//! Replies that belong to no protocol.

use bytes::Bytes;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

pub fn plain_text(status: StatusCode, line: &str) -> Response<Bytes> {
    with_content(status, "text/plain; charset=utf-8", format!("{line}\n").into())
}

pub fn with_content(
    status: StatusCode,
    media_type: &'static str,
    content: Bytes,
) -> Response<Bytes> {
    let mut response = Response::new(content);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    // A cache in between must not hide a revocation.
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}
