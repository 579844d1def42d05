//! Reads a request. The path that comes out is the only one that policies and storage ever see.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, LOCATION};
use hyper::http::request::Parts;
use hyper::{Response, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use regex::Regex;

use super::errors::{bad_request, not_found, unsupported_operation};
use super::fields::parse_bool;
use super::{Document, Fields, Schema};
use crate::auth::tokens::PresentedToken;
use crate::aws::ApiError;
use crate::services::Effect;

pub const PREFIX: &str = "/v1/";
pub const CREATE: &str = "kv:create";
pub const ACTIONS: [&str; 6] = [CREATE, "kv:delete", "kv:list", "kv:patch", "kv:read", "kv:update"];
const MERGE_PATCH: &str = "application/merge-patch+json";
pub const MAX_PATH_BYTES: usize = 4096;

static PRINTABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[\p{L}\p{M}\p{N}\p{P}\p{S} ]*$").expect("a valid pattern"));

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Read,
    List,
    Write,
    Patch,
    Delete,
}

pub struct Request {
    pub operation: Operation,
    /// Decoded, without empty segments. Only a listing's, or a bare endpoint's, ends with a slash.
    pub path: String,
    /// The body's members for a write or a patch, and otherwise the query's.
    parameters: BTreeMap<String, Document>,
    pub token: Option<PresentedToken>,
}

impl Operation {
    /// A write to a key that does not exist takes [`CREATE`] instead.
    pub fn action(self) -> &'static str {
        match self {
            Self::Read => "kv:read",
            Self::List => "kv:list",
            Self::Write => "kv:update",
            Self::Patch => "kv:patch",
            Self::Delete => "kv:delete",
        }
    }

    fn of(head: &Parts) -> Result<Self, ApiError> {
        let is_list = || {
            query(head)
                .find(|(name, value)| name == "list" && !value.is_empty())
                .map_or(Some(false), |(_, value)| parse_bool(&value))
        };
        match head.method.as_str() {
            "GET" => is_list()
                .map(|list| if list { Self::List } else { Self::Read })
                .ok_or_else(|| bad_request("")),
            "LIST" => Ok(Self::List),
            "POST" | "PUT" => Ok(Self::Write),
            "PATCH" => Ok(Self::Patch),
            "DELETE" => Ok(Self::Delete),
            _ => Err(unsupported_operation()),
        }
    }
}

impl Request {
    pub fn parse(
        head: &Parts,
        body: &[u8],
        token: Option<PresentedToken>,
    ) -> Result<Self, ApiError> {
        check_headers(head)?;
        let operation = Operation::of(head)?;
        let decoded =
            percent_decode_str(head.uri.path().strip_prefix(PREFIX).unwrap_or("")).decode_utf8();
        let decoded = decoded.map_err(|_| bad_request("the path is not UTF-8"))?;
        let mut path = without_token(&clean_path(&decoded)?).to_owned();
        if matches!(operation, Operation::Write | Operation::Patch) && decoded.ends_with('/') {
            return Err(bad_request("cannot write to a path ending in '/'"));
        }
        if operation == Operation::List && !path.is_empty() {
            path.push('/');
        }
        let parameters = match operation {
            Operation::Patch => check_patch_type(head).and_then(|()| body_members(body))?,
            Operation::Write => body_members(body)?,
            _ => query_members(head, operation),
        };
        Ok(Self { operation, path, parameters, token })
    }

    pub fn fields(&self, schema: &Schema) -> Result<Fields, ApiError> {
        // Vault reads the fields early where it must tell a create from an update, and words errors differently there.
        Fields::new(&self.parameters, schema).map_err(|problem| {
            match self.operation == Operation::Write && schema.tells_create_from_update {
                true => bad_request(problem),
                false => bad_request(format!("Field validation failed: {problem}")),
            }
        })
    }
}

/// Drops empty segments, and refuses what could make one path look like another.
pub fn clean_path(decoded: &str) -> Result<String, ApiError> {
    let segments: Vec<_> = decoded.split('/').filter(|segment| !segment.is_empty()).collect();
    if segments.iter().any(|segment| [".", ".."].contains(segment)) {
        return Err(bad_request("relative paths not supported"));
    }
    if decoded.len() > MAX_PATH_BYTES
        || !(decoded.bytes().all(|byte| (b' '..=b'~').contains(&byte))
            || PRINTABLE.is_match(decoded))
    {
        return Err(bad_request(format!(
            "a path must be printable, and at most {MAX_PATH_BYTES} bytes long"
        )));
    }
    Ok(segments.join("/"))
}

/// Old clients put a token in the path, which goes to the audit log.
pub fn without_token(path: &str) -> &str {
    if path.starts_with("auth") { path.split("kwt.").next().unwrap_or(path) } else { path }
}

pub fn is_printable(text: &str) -> bool {
    PRINTABLE.is_match(text)
}

/// For the audit record of a request that is refused before it is understood.
pub fn likely_action(head: &Parts) -> (&'static str, Effect) {
    match Operation::of(head) {
        Ok(operation @ (Operation::Read | Operation::List)) => (operation.action(), Effect::Reads),
        Ok(operation) => (operation.action(), Effect::Changes),
        Err(_) => ("unknown", Effect::Reads),
    }
}

/// Vault sends a path with `//`, `.` or `..` in it back to be asked for again without them.
pub fn redirect_to_clean_path(uri: &Uri) -> Option<Response<Bytes>> {
    if !uri.path().contains("//") && !uri.path().contains("/.") {
        return None;
    }
    let mut segments = Vec::new();
    for segment in uri.path().split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    let slash = if uri.path().ends_with('/') && !segments.is_empty() { "/" } else { "" };
    // A browser would read a leading backslash as the start of another host's name.
    let clean = Some(format!("/{}{slash}", segments.join("/")))
        .filter(|clean| clean != uri.path())?
        .replace('\\', "%5C");
    let location = uri.query().map_or(clean.clone(), |query| format!("{clean}?{query}"));
    Response::builder()
        .status(StatusCode::TEMPORARY_REDIRECT)
        .header(LOCATION, location)
        .body(Bytes::new())
        .ok()
}

fn check_headers(head: &Parts) -> Result<(), ApiError> {
    if head
        .headers
        .get("x-vault-namespace")
        .is_some_and(|name| !["", "/", "root", "root/"].iter().any(|root| name == root))
    {
        return Err(ApiError { message: "namespace not found".into(), ..not_found() });
    }
    // Ignoring it would hand the caller a secret in clear that it wanted to pass on wrapped.
    if head
        .headers
        .get("x-vault-wrap-ttl")
        .is_some_and(|ttl| !["", "0", "0s"].iter().any(|none| ttl == none))
    {
        return Err(bad_request("response wrapping is not supported"));
    }
    Ok(())
}

fn check_patch_type(head: &Parts) -> Result<(), ApiError> {
    let given = head
        .headers
        .get(CONTENT_TYPE)
        .map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase())
        .unwrap_or_default();
    match given.split(';').next().unwrap_or("").trim() {
        MERGE_PATCH => Ok(()),
        "" => Err(bad_request("mime: no media type")),
        other => Err(bad_request(format!(
            "PATCH requires Content-Type of {MERGE_PATCH}, provided {other}"
        ))
        .with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE)),
    }
}

fn body_members(body: &[u8]) -> Result<BTreeMap<String, Document>, ApiError> {
    let undecodable = |cause: &str| bad_request(format!("failed to decode JSON input: {cause}"));
    if body.trim_ascii().is_empty() {
        return Ok(BTreeMap::new());
    }
    match Document::parse(body).map_err(|cause| undecodable(&cause))? {
        Document::Object(members) => Ok(members),
        null if null.is_null() => Ok(BTreeMap::new()),
        _ => Err(undecodable("the body must be an object")),
    }
}

fn query_members(head: &Parts, operation: Operation) -> BTreeMap<String, Document> {
    let mut values = BTreeMap::<_, Vec<_>>::new();
    query(head)
        .filter(|(name, _)| name != "list" || operation != Operation::List)
        .for_each(|(name, value)| values.entry(name).or_default().push(value));
    values
        .into_iter()
        .map(|(name, values)| {
            (
                name,
                if let [only] = &values[..] { Document::of(only) } else { Document::of(&values) },
            )
        })
        .collect()
}

fn query(head: &Parts) -> impl Iterator<Item = (String, String)> {
    keyward_base::query::form_pairs(head.uri.query().unwrap_or(""))
}
