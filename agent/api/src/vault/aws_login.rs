//! `auth/aws/login`: trades a signed GetCallerIdentity, which is verified here, for a token.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use hyper::Response;
use hyper::header::HOST;
use hyper::http::request::Parts;
use keyward_base::arn::is_region;
use keyward_base::query;
use keyward_core::call::{Call, Effect, Resource};
use keyward_core::identity::Signer;
use keyward_core::{Error, ErrorKind};
use serde_json::Value;

use super::VaultRequest;
use super::protocol::errors::{bad_request, unsupported_operation};
use super::protocol::{Kind, Reply, Request, Schema, Verb};
use super::tokens::auth_reply;
use crate::auth;
use crate::auth::Credential;
use crate::auth::sigv4::SignedRequest;
use crate::pipeline::{Admission, Arrival, FrontEnd};

pub const PATH: &str = "/v1/auth/aws/login";
const SCHEMA: Schema = Schema::plain(&[
    ("role", Kind::Text),
    ("iam_http_request_method", Kind::Text),
    ("iam_request_url", Kind::Text),
    ("iam_request_body", Kind::Text),
    ("iam_request_headers", Kind::Text),
]);
/// It is parsed before anyone is authenticated.
const MAX_LOGIN_BYTES: usize = 16 * 1024;
const SERVER_ID_HEADER: &str = "X-Vault-AWS-IAM-Server-ID";

/// Its caller is whoever signed the request inside. A stale token outside does not matter.
pub struct Login<'a>(pub VaultRequest<'a>);

impl FrontEnd for Login<'_> {
    type Proof = (Request, Signer);
    type Reply = Reply;

    fn action(&self) -> &str {
        self.0.action()
    }

    fn resource(&self) -> Option<&str> {
        self.0.resource()
    }

    async fn authenticate(&self, arrival: &Arrival<'_>) -> Result<Admission<Self::Proof>, Error> {
        if arrival.body.len() > MAX_LOGIN_BYTES {
            return Err(bad_request(format!("a login may have at most {MAX_LOGIN_BYTES} bytes")));
        }
        let request = Request::parse(arrival.head, arrival.body, None)?;
        let (head, form) = enclosed_request(&request)?;
        check_is_for_login(&head, arrival.settings.iam_server_id.as_deref())?;
        let enclosed = Arrival { head: &head, body: &form, ..*arrival };
        match auth::authenticate(&enclosed).await? {
            (caller, Credential::Signature(signer, scope)) if scope.service == "sts" => {
                Ok(Admission::new(caller, Effect::Changes, (request, signer)))
            }
            _ => Err(Error::denied("the login's request is not signed for STS")),
        }
    }

    async fn perform(
        &self,
        arrival: &Arrival<'_>,
        call: &Call,
        (request, signer): &Self::Proof,
    ) -> Result<Reply, Error> {
        let allowed = call.authorize(Resource::new(&request.path).open_unless_denied()).await?;
        let fields = request.fields(&SCHEMA)?;
        let is_other =
            |role: &String| !role.is_empty() && !role.eq_ignore_ascii_case(call.caller.name());
        if let Some(role) = fields.text("role").filter(is_other) {
            return Err(bad_request(format!(
                "IAM Principal {:?} does not belong to the role {:?}",
                call.caller.arn,
                keyward_base::text::shortened(&role, 100)
            )));
        }
        let token = arrival.services.directory.log_in(allowed, signer.clone()).await?;
        let seconds = token.record.lifetime.map_or(0, |lifetime| lifetime.seconds);
        Ok(auth_reply(call, &token, seconds).with_warnings(fields.warnings))
    }

    fn respond(&self, outcome: Result<Reply, Error>, request_id: &str) -> Response<Bytes> {
        self.0.respond(outcome, request_id)
    }
}

/// The request that a login carries. It is never sent anywhere.
fn enclosed_request(request: &Request) -> Result<(Parts, Vec<u8>), Error> {
    if request.verb != Verb::Write {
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
fn check_is_for_login(request: &Parts, server_id: Option<&str>) -> Result<(), Error> {
    let signed = SignedRequest::find(request)?.ok_or_else(auth::missing_credentials)?;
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
    Err(Error::new(ErrorKind::DeniedWithReason, message))
}

fn is_aws_sts(host: &str) -> bool {
    let host = host.strip_suffix(":443").unwrap_or(host).to_ascii_lowercase();
    let Some(("sts" | "sts-fips", rest)) = host.split_once('.') else { return false };
    let is_regional = |(region, domain)| {
        is_region(region) && ["amazonaws.com", "amazonaws.com.cn", "api.aws"].contains(&domain)
    };
    rest == "amazonaws.com" || rest.split_once('.').is_some_and(is_regional)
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
