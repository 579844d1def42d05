//! Tells from a request which of AWS's protocols it speaks, and which operation it calls.

use std::borrow::Cow;

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use serde_json::{Map, Value};

use crate::aws::json_protocol::{self, TARGET_HEADER};
use crate::aws::{ApiError, cbor_protocol, query_protocol, rest_protocol};
use crate::services::{APIS, Api, Operation, private_ca, sts};

pub type Found = Result<(&'static Api, &'static Operation), ApiError>;

pub enum Protocol {
    Json,
    Cbor,
    Rest { status: u16, from_path: Map<String, Value> },
    Query(&'static Operation),
}

impl Protocol {
    /// The request's members as one JSON object.
    pub fn members<'a>(&self, head: &Parts, body: &'a [u8]) -> Result<Cow<'a, [u8]>, ApiError> {
        match self {
            Self::Json => json_protocol::members(head, body),
            Self::Cbor => cbor_protocol::members(body).map(Cow::from),
            Self::Rest { from_path, .. } => {
                rest_protocol::members(head, body, from_path.clone()).map(Cow::from)
            }
            Self::Query(_) => query_protocol::members(head, body).map(Cow::from),
        }
    }

    pub fn response(
        &self,
        outcome: Result<Vec<u8>, ApiError>,
        request_id: &str,
    ) -> Response<Bytes> {
        match self {
            Self::Json => json_protocol::response(outcome, request_id),
            Self::Cbor => cbor_protocol::response(outcome, request_id),
            Self::Rest { status, .. } => rest_protocol::response(
                outcome.map_err(|error| error.with_constraint_code("ValidationException")),
                *status,
                request_id,
            ),
            Self::Query(operation) => query_protocol::response(outcome, operation.name, request_id),
        }
    }
}

pub fn find_operation(head: &Parts) -> (Protocol, Found) {
    if head.headers.contains_key(cbor_protocol::PROTOCOL_HEADER) {
        let api = &private_ca::API;
        let name = cbor_protocol::target(head)
            .filter(|(service, _)| *service == api.target)
            .map(|(_, name)| name);
        let unknown = || {
            ApiError::new(
                "UnknownOperationException",
                "in CBOR, this agent serves the operations of Private CA",
            )
            .with_status(StatusCode::NOT_FOUND)
        };
        return (
            Protocol::Cbor,
            api.operations
                .iter()
                .find(|operation| Some(operation.name) == name)
                .map(|operation| (api, operation))
                .ok_or_else(unknown),
        );
    }
    if let [operation] = sts::API.operations
        && query_protocol::is_used_by(head)
    {
        return (Protocol::Query(operation), Ok((&sts::API, operation)));
    }
    let mut all = APIS
        .iter()
        .filter(|_| head.uri.path() != "/")
        .flat_map(|api| api.operations.iter().map(|operation| (*api, operation)));
    let routed = all.find_map(|(api, operation)| {
        let route = operation.route?;
        Some((
            Protocol::Rest { status: route.status, from_path: route.matches(head)? },
            Ok((api, operation)),
        ))
    });
    routed.unwrap_or_else(|| (Protocol::Json, find_by_target(head)))
}

fn find_by_target(head: &Parts) -> Found {
    if head.method != Method::POST || head.uri.path() != "/" {
        return Err(ApiError::new(
            "UnknownOperationException",
            "there is nothing at this method and path",
        )
        .with_status(StatusCode::NOT_FOUND));
    }
    let target = head
        .headers
        .get(TARGET_HEADER)
        .ok_or_else(|| ApiError::new("MissingAction", "the X-Amz-Target header is missing"))?;
    let target = String::from_utf8_lossy(target.as_bytes());
    let found = target.split_once('.').and_then(|(prefix, name)| {
        let api = APIS.iter().find(|api| api.target == prefix && !prefix.is_empty())?;
        Some((*api, api.operations.iter().find(|operation| operation.name == name)?))
    });
    found.ok_or_else(|| {
        ApiError::new(
            "InvalidAction",
            format!("this agent does not serve {:?}", keyward_base::text::shortened(&target, 100)),
        )
    })
}
