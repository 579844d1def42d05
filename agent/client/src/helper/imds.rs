//! `serve`: the part of EC2's metadata service, version 2, that SDKs get credentials from.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
use http_body_util::Full;
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use keyward_base::arn::Arn;
use keyward_base::random;
use keyward_base::secret::SecretBytes;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::log;
use super::refresh::{Held, Refresher};
use super::session::Requester;

const TOKEN_PATH: &str = "/latest/api/token";
const ROLES_PATH: &str = "/latest/meta-data/iam/security-credentials";
const TOKEN_HEADER: &str = "x-aws-ec2-metadata-token";
const TTL_HEADER: &str = "x-aws-ec2-metadata-token-ttl-seconds";
const MAX_TTL_SECONDS: u64 = 21_600;
const MAX_TOKENS: usize = 256;
const MAX_CONNECTIONS: usize = 256;
const MARGIN: Duration = Duration::from_secs(10 * 60);

struct Service {
    role: String,
    refresher: Arc<Refresher>,
    /// Each with its end.
    tokens: Mutex<Vec<(SecretBytes, Instant)>>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Shown {
    access_key_id: String,
    secret_access_key: String,
    token: String,
    code: &'static str,
    r#type: &'static str,
    expiration: String,
    last_updated: String,
}

/// The body, and the seconds for the TTL header.
type Answer = Result<(String, Option<u64>), (StatusCode, String)>;

pub async fn serve(requester: Arc<Requester>, port: u16, hop_limit: u8) -> anyhow::Result<()> {
    let role = Arn::parse(&requester.flags.role_arn)
        .and_then(|arn| arn.resource.rsplit('/').next())
        .context("--role-arn is not an ARN")?
        .to_owned();
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("cannot listen on port {port}"))?;
    listener.set_ttl(hop_limit.into())?;
    let service = Arc::new(Service {
        role,
        refresher: Refresher::new(requester, MARGIN),
        tokens: Mutex::default(),
    });
    if let Err(error) = service.refresher.current().await {
        log(&format!("there are no credentials yet: {error:#}"));
    }
    let port = listener.local_addr()?.port();
    log(&format!("Local server started on port: {port}"));
    log("Point SDKs at it with:");
    log(&format!("export AWS_EC2_METADATA_SERVICE_ENDPOINT=http://127.0.0.1:{port}/"));

    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (place, service) = (places.clone().acquire_owned().await?, service.clone());
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        tokio::spawn(async move {
            let respond = service_fn(|request: Request<_>| async {
                Ok::<_, Infallible>(response(service.answer(&request.into_parts().0).await))
            });
            let _ = http1::Builder::new()
                .timer(TokioTimer::new())
                .max_buf_size(16 * 1024)
                .serve_connection(TokioIo::new(stream), respond)
                .await;
            drop(place);
        });
    }
}

impl Service {
    async fn answer(&self, head: &Parts) -> Answer {
        let path = head.uri.path().trim_end_matches('/');
        match (path.strip_prefix(ROLES_PATH), &head.method) {
            _ if path == TOKEN_PATH && head.method == Method::PUT => self.issue_token(head),
            (Some(""), &Method::GET) => Ok((self.role.clone(), Some(self.check_token(head)?))),
            (Some(name), &Method::GET) if name.strip_prefix('/') == Some(&self.role) => {
                self.check_token(head)?;
                self.credentials().await
            }
            (Some(_), &Method::GET) => {
                self.check_token(head).and(Err((StatusCode::NOT_FOUND, "no such role".into())))
            }
            (None, _) if path != TOKEN_PATH => {
                Err((StatusCode::NOT_FOUND, "404 page not found\n".into()))
            }
            _ => Err((StatusCode::METHOD_NOT_ALLOWED, String::new())),
        }
    }

    fn issue_token(&self, head: &Parts) -> Answer {
        // A proxy sets the first, and a browser the second: neither may get at the credentials.
        if ["x-forwarded-for", "origin"]
            .iter()
            .any(|name| head.headers.get(*name).is_some_and(|value| !value.is_empty()))
        {
            return Err((
                StatusCode::BAD_REQUEST,
                "requests from a proxy or a browser are refused".into(),
            ));
        }
        let seconds = head
            .headers
            .get(TTL_HEADER)
            .map_or(Some(MAX_TTL_SECONDS), |value| value.to_str().ok()?.parse().ok());
        let seconds = seconds
            .filter(|seconds| (1..=MAX_TTL_SECONDS).contains(seconds))
            .ok_or((StatusCode::BAD_REQUEST, "invalid token TTL".into()))?;
        let (token, mut tokens) = (random::text(random::ALPHANUMERIC, 100), self.tokens.lock());
        tokens.sort_by_key(|(_, end)| std::cmp::Reverse(*end));
        tokens.truncate(MAX_TOKENS - 1);
        tokens.push((
            token.clone().into_bytes().into(),
            Instant::now() + Duration::from_secs(seconds),
        ));
        Ok((token, Some(seconds)))
    }

    /// Returns the seconds that it has left.
    fn check_token(&self, head: &Parts) -> Result<u64, (StatusCode, String)> {
        let given = head
            .headers
            .get(TOKEN_HEADER)
            .filter(|value| !value.is_empty())
            .ok_or((StatusCode::UNAUTHORIZED, "no token provided".into()))?;
        let given = SecretBytes::from(given.as_bytes().to_vec());
        let left = self
            .tokens
            .lock()
            .iter()
            .find(|(token, _)| *token == given)
            .and_then(|(_, end)| end.checked_duration_since(Instant::now()));
        left.map(|left| left.as_secs())
            .ok_or((StatusCode::UNAUTHORIZED, "invalid token provided".into()))
    }

    async fn credentials(&self) -> Answer {
        let Held { credentials, fetched_at } = self.refresher.current().await.map_err(|error| {
            log(&format!("there are no credentials to serve: {error:#}"));
            (StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}\n"))
        })?;
        let shown = Shown {
            expiration: format!("{:.0}", credentials.expires_at()),
            access_key_id: credentials.access_key_id,
            secret_access_key: credentials.secret_access_key,
            token: credentials.session_token,
            code: "Success",
            r#type: "AWS-HMAC",
            last_updated: format!("{fetched_at:.0}"),
        };
        Ok((serde_json::to_string(&shown).unwrap_or_default() + "\n", None))
    }
}

fn response(answer: Answer) -> Response<Full<Bytes>> {
    let (status, (body, seconds)) = answer
        .map_or_else(|(status, text)| (status, (text, None)), |content| (StatusCode::OK, content));
    let head =
        Response::builder().status(status).header("content-type", "text/plain; charset=utf-8");
    seconds
        .into_iter()
        .fold(head, |head, seconds| head.header(TTL_HEADER, seconds))
        .body(body.into())
        .expect("the headers are a constant and a number")
}
