//! Replies in Vault's envelope.

use bytes::Bytes;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE};
use hyper::{Response, StatusCode};
use keyward_core::Error;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value, json};

use super::errors;

pub struct Reply {
    pub status: StatusCode,
    /// `None` for a reply without a body.
    content: Option<Content>,
}

#[derive(Default, Serialize)]
struct Content {
    /// Older `sys` endpoints repeat their data at the top level.
    #[serde(flatten)]
    repeated: Map<String, Value>,
    request_id: String,
    lease_id: &'static str,
    renewable: bool,
    lease_duration: u32,
    wrap_info: (),
    warnings: Option<Vec<String>>,
    auth: Option<Value>,
    data: Option<Box<RawValue>>,
}

const ENVELOPE_MEMBERS: [&str; 8] = [
    "request_id",
    "lease_id",
    "renewable",
    "lease_duration",
    "data",
    "wrap_info",
    "warnings",
    "auth",
];

impl Reply {
    pub fn no_content() -> Self {
        Self { status: StatusCode::NO_CONTENT, content: None }
    }

    pub fn data(data: &impl Serialize) -> Result<Self, Error> {
        Ok(Self::of(Content {
            data: Some(to_raw_value(data).map_err(Error::internal)?),
            ..Content::default()
        }))
    }

    pub fn repeated_data(data: Value) -> Result<Self, Error> {
        let mut reply = Self::data(&data)?;
        if let (Some(content), Value::Object(members)) = (&mut reply.content, data) {
            content.repeated = members
                .into_iter()
                .filter(|(name, _)| !ENVELOPE_MEMBERS.contains(&name.as_str()))
                .collect();
        }
        Ok(reply)
    }

    pub fn auth(auth: Value) -> Self {
        Self::of(Content { auth: Some(auth), ..Content::default() })
    }

    /// Has no body if there are none.
    pub fn warnings(warnings: Vec<String>) -> Self {
        if warnings.is_empty() {
            Self::no_content()
        } else {
            Self::of(Content::default()).with_warnings(warnings)
        }
    }

    /// Only a success with a body carries them.
    pub fn with_warnings(mut self, warnings: impl IntoIterator<Item = String>) -> Self {
        if let Some(content) = self.content.as_mut().filter(|_| self.status.is_success()) {
            warnings
                .into_iter()
                .for_each(|warning| content.warnings.get_or_insert_default().push(warning));
        }
        self
    }

    pub fn data_bytes(&self) -> usize {
        self.content
            .as_ref()
            .and_then(|content| content.data.as_ref())
            .map_or(0, |data| data.get().len())
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    fn of(content: Content) -> Self {
        Self { status: StatusCode::OK, content: Some(content) }
    }
}

impl Content {
    fn encode(&self) -> serde_json::Result<Vec<u8>> {
        // Growing would leave a large reply in twice the memory.
        let mut body =
            Vec::with_capacity(self.data.as_ref().map_or(0, |data| data.get().len()) + 512);
        serde_json::to_writer(&mut body, self)?;
        Ok(body)
    }
}

pub fn response(outcome: Result<Reply, Error>, request_id: &str) -> Response<Bytes> {
    let encoded = outcome.and_then(|Reply { status, content }| {
        let body = content
            .map(|content| Content { request_id: request_id.to_owned(), ..content }.encode());
        Ok((status, body.transpose().map_err(Error::internal)?))
    });
    let (status, body) = encoded.unwrap_or_else(|error| {
        let (status, message) = errors::describe(error);
        let messages = Vec::from_iter(Some(message).filter(|message| !message.is_empty()));
        (status, Some(json!({"errors": messages}).to_string().into()))
    });
    let head = Response::builder()
        .status(status)
        .header(CACHE_CONTROL, "no-store")
        .header(CONTENT_TYPE, "application/json");
    let body = body.map(|mut body| {
        body.push(b'\n');
        body
    });
    head.body(body.unwrap_or_default().into()).expect("the headers are constants")
}
