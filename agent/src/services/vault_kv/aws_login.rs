//! `auth/aws/login`: trades a signed GetCallerIdentity, which is verified here, for a token.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::HOST;
use hyper::http::request::Parts;
use serde_json::Value;

use super::Kv;
use super::protocol::errors::{bad_request, unsupported_operation};
use super::protocol::{Kind, Operation, Reply, Request, Schema};
use super::tokens::auth_reply;
use crate::auth::Signer;
use crate::auth::tokens::{Lifetime, PresentedToken, Token};
use crate::aws::{ApiError, rest_protocol};
use crate::services::{Call, Resource};

pub const PATH: &str = "/v1/auth/aws/login";
const SCHEMA: Schema = Schema::plain(&[
    ("role", Kind::Text),
    ("iam_http_request_method", Kind::Text),
    ("iam_request_url", Kind::Text),
    ("iam_request_body", Kind::Text),
    ("iam_request_headers", Kind::Text),
]);
const USER_TOKEN_SECONDS: i64 = 3600;
const USER_TOKEN_MAX_SECONDS: i64 = 24 * 3600;

/// The request that a login carries. It is never sent anywhere.
pub fn enclosed_request(request: &Request) -> Result<(Parts, Vec<u8>), ApiError> {
    if request.operation != Operation::Write {
        return Err(unsupported_operation());
    }
    let fields = request.fields(&SCHEMA)?;
    let decoded = |name| {
        let text = fields.text(name).ok_or_else(|| {
            bad_request(format!("missing {name}; only the IAM method is supported"))
        })?;
        STANDARD.decode(text).map_err(|_| bad_request(format!("failed to base64 decode {name}")))
    };
    let (url, body, headers) = (
        decoded("iam_request_url")?,
        decoded("iam_request_body")?,
        decoded("iam_request_headers")?,
    );
    let mut form: Vec<_> = rest_protocol::query(&String::from_utf8_lossy(&body))
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    form.sort();
    if fields.text("iam_http_request_method").as_deref() != Some("POST")
        || form != ["Action=GetCallerIdentity", "Version=2011-06-15"]
    {
        return Err(bad_request("the signed request must be a POST of GetCallerIdentity"));
    }
    let headers: serde_json::Map<_, _> = serde_json::from_slice(&headers)
        .map_err(|_| bad_request("iam_request_headers is not a JSON object"))?;
    let mut builder = hyper::Request::post(url);
    for (name, values) in &headers {
        for value in values
            .as_array()
            .map_or(std::slice::from_ref(values), Vec::as_slice)
            .iter()
            .filter_map(Value::as_str)
        {
            builder = builder.header(name, value);
        }
    }
    let (mut head, ()) = builder
        .body(())
        .map_err(|_| bad_request("the signed request's URL or headers are malformed"))?
        .into_parts();
    if let Some(host) = head.uri.authority().and_then(|authority| authority.as_str().parse().ok()) {
        head.headers.entry(HOST).or_insert(host);
    }
    Ok((head, body))
}

impl Kv {
    /// The token has the signer's rights, and ends with the signer's credentials.
    pub async fn log_in(
        &self,
        call: &Call,
        request: &Request,
        signer: Signer,
    ) -> Result<Reply, ApiError> {
        call.authorize(&Resource::default().named(&request.path).open_unless_denied()).await?;
        let fields = request.fields(&SCHEMA)?;
        if let Some(role) = fields
            .text("role")
            .filter(|role| !role.is_empty() && !role.eq_ignore_ascii_case(call.caller.name()))
        {
            return Err(bad_request(format!(
                "IAM Principal {:?} does not belong to the role {:?}",
                call.caller.arn,
                crate::text::shortened(&role, 100)
            )));
        }
        let lifetime = match &signer {
            Signer::Session { expires_at, .. } => Lifetime {
                seconds: expires_at.as_second() - call.now.as_second(),
                expires_at: *expires_at,
                renewable_until: *expires_at,
            },
            Signer::AccessKey { .. } => {
                Lifetime::new(USER_TOKEN_SECONDS, USER_TOKEN_MAX_SECONDS, call.now)
            }
        };
        let (record, value) = Token::generate(signer.into(), Some(lifetime), call.now);
        call.trail.note("credential", &record.id);
        let stored = record.clone();
        self.core.store.write(move |tx| stored.insert_for_login(tx)).await?;
        Ok(auth_reply(call, &PresentedToken { record, value }, lifetime.seconds)
            .with_warnings(fields.warnings))
    }
}
