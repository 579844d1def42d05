//! Tells from a request which of AWS's protocols it speaks, and which operation it calls.

use std::borrow::Cow;

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, Response};
use keyward_base::text::shortened;
use keyward_core::{Error, ErrorKind};
use serde_json::{Map, Value};

use super::json_protocol::TARGET_HEADER;
use super::{Api, Failure, Operation, cbor_protocol, json_protocol, query_protocol, rest_protocol};

/// The one API that is served in CBOR, and the one that is served in Query.
const CBOR_TARGET: &str = "ACMPrivateCA";
const QUERY_SERVICE: &str = "sts";

pub type Found = Result<(&'static Api, &'static Operation), Error>;

pub enum Protocol {
    Json,
    Cbor,
    Rest { status: u16, from_path: Map<String, Value> },
    Query(&'static Operation),
}

impl Protocol {
    /// The request's members as one JSON object.
    pub fn members<'a>(&self, head: &Parts, body: &'a [u8]) -> Result<Cow<'a, [u8]>, Error> {
        match self {
            Self::Json => json_protocol::members(head, body),
            Self::Cbor => cbor_protocol::members(body).map(Cow::from),
            Self::Rest { from_path, .. } => {
                rest_protocol::members(head, body, from_path.clone()).map(Cow::from)
            }
            Self::Query(_) => query_protocol::members(head, body).map(Cow::from),
        }
    }

    pub fn response(&self, outcome: Result<Vec<u8>, Failure>, request_id: &str) -> Response<Bytes> {
        match self {
            Self::Json => json_protocol::response(outcome, request_id),
            Self::Cbor => cbor_protocol::response(outcome, request_id),
            Self::Rest { status, .. } => rest_protocol::response(outcome, *status, request_id),
            Self::Query(operation) => query_protocol::response(outcome, operation.name, request_id),
        }
    }
}

pub fn find_operation(apis: &[&'static Api], head: &Parts) -> (Protocol, Found) {
    if head.headers.contains_key(cbor_protocol::PROTOCOL_HEADER) {
        let named = cbor_protocol::target(head).filter(|(target, _)| *target == CBOR_TARGET);
        let unknown = "in CBOR, this agent serves the operations of Private CA";
        let found = named.and_then(|(target, name)| find_named(apis, target, name));
        return (Protocol::Cbor, found.ok_or_else(|| Error::new(ErrorKind::UnknownRoute, unknown)));
    }
    let mut all =
        apis.iter().flat_map(|api| api.operations.iter().map(|operation| (*api, operation)));
    if query_protocol::is_used_by(head)
        && let Some((api, operation)) = all.clone().find(|(api, _)| api.service == QUERY_SERVICE)
    {
        return (Protocol::Query(operation), Ok((api, operation)));
    }
    let route = |(api, operation): (&'static Api, &'static Operation)| {
        let route = operation.route?;
        let protocol = Protocol::Rest { status: route.status, from_path: route.matches(head)? };
        Some((protocol, Ok((api, operation))))
    };
    let routed = if head.uri.path() == "/" { None } else { all.find_map(route) };
    routed.unwrap_or_else(|| (Protocol::Json, find_by_target(apis, head)))
}

fn find_by_target(apis: &[&'static Api], head: &Parts) -> Found {
    if head.method != Method::POST || head.uri.path() != "/" {
        return Err(Error::new(
            ErrorKind::UnknownRoute,
            "there is nothing at this method and path",
        ));
    }
    let missing = || Error::new(ErrorKind::MissingOperation, "the X-Amz-Target header is missing");
    let target = head.headers.get(TARGET_HEADER).ok_or_else(missing)?;
    let target = String::from_utf8_lossy(target.as_bytes());
    let found = target.split_once('.').and_then(|(prefix, name)| find_named(apis, prefix, name));
    found.ok_or_else(|| {
        let message = format!("this agent does not serve {:?}", shortened(&target, 100));
        Error::new(ErrorKind::UnknownOperation, message)
    })
}

/// Several tables may have the same target.
fn find_named(
    apis: &[&'static Api],
    target: &str,
    name: &str,
) -> Option<(&'static Api, &'static Operation)> {
    let mut named = apis.iter().filter(|api| api.target == target && !target.is_empty());
    named.find_map(|api| Some((*api, api.operation(name)?)))
}
