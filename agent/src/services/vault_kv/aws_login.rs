//! `auth/aws/login`: trades a signed GetCallerIdentity, which is verified here, for a token.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::HOST;
use hyper::http::request::Parts;
use keyward_base::arn::is_region;
use keyward_base::query;
use serde_json::Value;

use super::Kv;
use super::protocol::errors::{bad_request, explained_denial, unsupported_operation};
use super::protocol::{Kind, Operation, Reply, Request, Schema};
use super::tokens::auth_reply;
use crate::auth::sigv4::SignedRequest;
use crate::auth::tokens::{Lifetime, PresentedToken, Token};
use crate::auth::{AuthError, Signer};
use crate::aws::ApiError;
use crate::services::{Call, Resource};

pub const PATH: &str = "/v1/auth/aws/login";
const SCHEMA: Schema = Schema::plain(&[
    ("role", Kind::Text),
    ("iam_http_request_method", Kind::Text),
    ("iam_request_url", Kind::Text),
    ("iam_request_body", Kind::Text),
    ("iam_request_headers", Kind::Text),
]);
const SERVER_ID_HEADER: &str = "X-Vault-AWS-IAM-Server-ID";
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
    let mut form: Vec<_> = query::pairs(&String::from_utf8_lossy(&body))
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

/// Refuses a request that its signer may have meant for something other than a login here.
///
/// Clients send the same GetCallerIdentity to the agent only to check their credentials. The agent
/// cannot know every name by which it is reached, so any host but AWS's counts as its own.
pub fn check_is_for_login(request: &Parts, server_id: Option<&str>) -> Result<(), ApiError> {
    let signed =
        SignedRequest::find(request).map_err(AuthError::from)?.ok_or(AuthError::Missing)?;
    let header = |name: &str| signed.signed_header(name).and_then(|value| value.to_str().ok());
    let given = header(&SERVER_ID_HEADER.to_ascii_lowercase()).map(str::trim);
    let problem = match (server_id, given.filter(|id| !id.is_empty())) {
        (Some(wanted), Some(given)) if wanted == given => return Ok(()),
        (Some(_), Some(_)) => "must have the value of vault.iam_server_id",
        (Some(_), None) => "must be signed, with the value of vault.iam_server_id",
        (None, Some(_)) => return Ok(()),
        (None, None) if header(HOST.as_str()).is_some_and(is_aws_sts) => return Ok(()),
        (None, None) => "must be signed, unless the request is signed for AWS's own STS",
    };
    let message = format!("the {SERVER_ID_HEADER} header of a login {problem}");
    Err(explained_denial(message))
}

fn is_aws_sts(host: &str) -> bool {
    let host = host.strip_suffix(":443").unwrap_or(host).to_ascii_lowercase();
    let Some(("sts" | "sts-fips", rest)) = host.split_once('.') else { return false };
    let is_regional = |(region, domain)| {
        is_region(region) && ["amazonaws.com", "amazonaws.com.cn", "api.aws"].contains(&domain)
    };
    rest == "amazonaws.com" || rest.split_once('.').is_some_and(is_regional)
}

impl Kv {
    /// The token has the signer's rights on the Vault API only, and ends with the signer's credentials.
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
                keyward_base::text::shortened(&role, 100)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_names_of_aws_sts_are_taken_for_it() {
        for host in [
            "sts.amazonaws.com",
            "STS.amazonaws.com:443",
            "sts.eu-west-1.amazonaws.com",
            "sts-fips.us-east-1.amazonaws.com",
            "sts.cn-north-1.amazonaws.com.cn",
            "sts.us-east-1.api.aws",
        ] {
            assert!(is_aws_sts(host), "{host}");
        }
        for host in [
            "",
            "localhost",
            "127.0.0.1:8200",
            "sts.example.com",
            "sts.amazonaws.com:8200",
            "sts.amazonaws.com.example.com",
            "sts.us-east-1.elb.amazonaws.com",
            "keyward.sts.amazonaws.com",
        ] {
            assert!(!is_aws_sts(host), "{host}");
        }
    }
}
