//! REST-JSON: the method and path name the operation, whose members are in the path, query and body.

use bytes::Bytes;
use hyper::header::CONTENT_TYPE;
use hyper::http::request::Parts;
use hyper::{Response, StatusCode};
use keyward_base::query;
use keyward_core::{Error, ErrorKind};
use serde_json::{Map, Value, json};

use super::{Failure, json_protocol};

/// A query has only text, so these names say which members are something else.
const LISTS: [&str; 2] = ["specifiers", "tagKeys"];
const NUMBERS: [&str; 1] = ["pageSize"];

#[derive(Clone, Copy)]
pub struct Route {
    /// A method and a path, in which `{name}` stands for a member.
    pub pattern: &'static str,
    pub status: u16,
}

impl Route {
    /// The members in the request's path, if the request is for this route.
    pub fn matches(&self, head: &Parts) -> Option<Map<String, Value>> {
        let (method, pattern) = self.pattern.split_once(' ')?;
        let path = head.uri.path();
        let depth = |path: &str| path.bytes().filter(|byte| *byte == b'/').count();
        if head.method != method || depth(pattern) != depth(path) {
            return None;
        }
        let mut members = Map::new();
        for (expected, segment) in pattern.split('/').zip(path.split('/')) {
            match expected.strip_prefix('{').and_then(|name| name.strip_suffix('}')) {
                Some(name) => drop(members.insert(name.into(), query::decode(segment).into())),
                None if expected == segment => {}
                None => return None,
            }
        }
        Some(members)
    }
}

/// All members as one JSON object. One that comes twice must have one value.
pub fn members(head: &Parts, body: &[u8], from_path: Map<String, Value>) -> Result<Vec<u8>, Error> {
    let mut members: Map<String, Value> =
        if body.trim_ascii().is_empty() { Map::new() } else { json_protocol::decode(body)? };
    let from_query = query::pairs(head.uri.query().unwrap_or(""))
        .filter(|(name, _)| !name.starts_with("X-Amz-"))
        .map(|(name, text)| {
            let number = text.parse::<i64>().ok().filter(|_| NUMBERS.contains(&name.as_str()));
            (name, number.map_or(text.into(), Value::from))
        });
    for (name, value) in from_path.into_iter().chain(from_query) {
        let is_list = LISTS.contains(&name.as_str());
        match members
            .entry(&name)
            .or_insert_with(|| if is_list { json!([]) } else { value.clone() })
        {
            Value::Array(items) if is_list => items.push(value),
            same if *same == value => {}
            _ => {
                return Err(Error::invalid(format!(
                    "{}: is given twice, with different values",
                    keyward_base::text::shortened(&name, 100)
                )));
            }
        }
    }
    json_protocol::encode(&members)
}

pub fn response(
    outcome: Result<Vec<u8>, Failure>,
    status: u16,
    request_id: &str,
) -> Response<Bytes> {
    let head = Response::builder()
        .header(CONTENT_TYPE, "application/json")
        .header(json_protocol::REQUEST_ID_HEADER, request_id);
    let response = match outcome {
        Ok(_) if status == StatusCode::NO_CONTENT => head.status(status).body(Bytes::new()),
        Ok(body) => head.status(status).body(body.into()),
        Err(error) => {
            let (code, status, reason) = describe(&error);
            // Roles Anywhere's clients read the first spelling, and Recycle Bin's the second.
            let mut body =
                json!({"__type": code, "message": error.message, "Message": error.message});
            reason.inspect(|reason| body["Reason"] = json!(reason));
            head.status(status).header("x-amzn-errortype", code).body(body.to_string().into())
        }
    };
    response.expect("request ids, statuses and error codes are valid")
}

/// The code, the status and the `Reason` member.
fn describe(
    &Failure { kind, code, status, .. }: &Failure,
) -> (&'static str, StatusCode, Option<&str>) {
    use ErrorKind::*;
    match kind {
        Denied => (code, StatusCode::FORBIDDEN, None),
        NotFound => (code, StatusCode::NOT_FOUND, None),
        RuleNotFound => (code, StatusCode::NOT_FOUND, Some("RULE_NOT_FOUND")),
        RuleLimitExceeded => (code, status, Some("SERVICE_QUOTA_EXCEEDED")),
        WrongRuleState => (code, status, Some("INVALID_RULE_STATE")),
        InvalidPageToken => ("ValidationException", status, Some("INVALID_PAGE_TOKEN")),
        Invalid | InvalidTag | MalformedPolicy => {
            ("ValidationException", status, Some("INVALID_PARAMETER_VALUE"))
        }
        Unavailable | WriteConflict => ("ServiceUnavailableException", status, None),
        _ => (code, status, None),
    }
}
