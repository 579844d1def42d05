//! Reads a request. The path that comes out is the only one that policies and storage ever see.

use std::collections::BTreeMap;

use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, LOCATION};
use hyper::http::request::Parts;
use hyper::{Response, StatusCode, Uri};
use keyward_core::identity::tokens::PresentedToken;
use keyward_core::kv::{CREATE, Document, clean_path};
use keyward_core::{Error, ErrorKind};
use percent_encoding::percent_decode_str;

use super::errors::{bad_request, unsupported_operation};
use super::fields::parse_bool;
use super::{Fields, Schema};

pub const PREFIX: &str = "/v1/";
pub const ACTIONS: [&str; 6] = [CREATE, "kv:delete", "kv:list", "kv:patch", "kv:read", "kv:update"];
const MERGE_PATCH: &str = "application/merge-patch+json";
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Read,
    List,
    Write,
    Patch,
    Delete,
}

pub struct Request {
    pub verb: Verb,
    /// Decoded, without empty segments. Only a listing's, or a bare endpoint's, ends with a slash.
    pub path: String,
    /// The body's members for a write or a patch, and otherwise the query's.
    parameters: BTreeMap<String, Document>,
    pub token: Option<PresentedToken>,
}

impl Verb {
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

    pub fn of(head: &Parts) -> Result<Self, Error> {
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
    pub fn parse(head: &Parts, body: &[u8], token: Option<PresentedToken>) -> Result<Self, Error> {
        check_headers(head)?;
        let verb = Verb::of(head)?;
        let decoded =
            percent_decode_str(head.uri.path().strip_prefix(PREFIX).unwrap_or("")).decode_utf8();
        let decoded = decoded.map_err(|_| bad_request("the path is not UTF-8"))?;
        let mut path = without_token(&clean_path(&decoded)?).to_owned();
        if matches!(verb, Verb::Write | Verb::Patch) && decoded.ends_with('/') {
            return Err(bad_request("cannot write to a path ending in '/'"));
        }
        if verb == Verb::List && !path.is_empty() {
            path.push('/');
        }
        let parameters = match verb {
            Verb::Patch => check_patch_type(head).and_then(|()| body_members(body))?,
            Verb::Write => body_members(body)?,
            _ => query_members(head, verb),
        };
        Ok(Self { verb, path, parameters, token })
    }

    pub fn fields(&self, schema: &Schema) -> Result<Fields, Error> {
        // Vault reads the fields early where it must tell a create from an update, and words errors differently there.
        Fields::new(&self.parameters, schema).map_err(|problem| {
            match self.verb == Verb::Write && schema.tells_create_from_update {
                true => bad_request(problem),
                false => bad_request(format!("Field validation failed: {problem}")),
            }
        })
    }
}

/// Old clients put a token in the path, which goes to the audit log.
pub fn without_token(path: &str) -> &str {
    if path.starts_with("auth") { path.split("kwt.").next().unwrap_or(path) } else { path }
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

fn check_headers(head: &Parts) -> Result<(), Error> {
    if head
        .headers
        .get("x-vault-namespace")
        .is_some_and(|name| !["", "/", "root", "root/"].iter().any(|root| name == root))
    {
        return Err(Error::not_found("namespace not found"));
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

fn check_patch_type(head: &Parts) -> Result<(), Error> {
    let given = head
        .headers
        .get(CONTENT_TYPE)
        .map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase())
        .unwrap_or_default();
    match given.split(';').next().unwrap_or("").trim() {
        MERGE_PATCH => Ok(()),
        "" => Err(bad_request("mime: no media type")),
        other => Err(Error::new(
            ErrorKind::WrongMediaType,
            format!("PATCH requires Content-Type of {MERGE_PATCH}, provided {other}"),
        )),
    }
}

fn body_members(body: &[u8]) -> Result<BTreeMap<String, Document>, Error> {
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

fn query_members(head: &Parts, verb: Verb) -> BTreeMap<String, Document> {
    let mut values = BTreeMap::<_, Vec<_>>::new();
    query(head)
        .filter(|(name, _)| name != "list" || verb != Verb::List)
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
