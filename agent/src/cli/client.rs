//! Calls the agent over its socket, as the user who runs the command.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::UnixStream;

use crate::aws::arn::Arn;
use crate::aws::json_protocol::{MEDIA_TYPE, REGION_HEADER, TARGET_HEADER};
use crate::services::Api;

/// Long enough to make an RSA key on a slow chip, or to verify a large audit log.
const TIMEOUT: Duration = Duration::from_secs(900);
const MAX_REPLY_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Client {
    socket: PathBuf,
    region: Option<String>,
}

/// An error that the agent answered with.
#[derive(Debug, thiserror::Error)]
#[error("{message} ({code})")]
pub struct Refusal {
    pub code: String,
    message: String,
}

impl Client {
    pub fn new(socket: PathBuf, region: Option<String>) -> Self {
        Self { socket, region }
    }

    /// A client for the region that `name` is in, if it is an ARN.
    pub fn following(&self, name: &str) -> Self {
        Self {
            socket: self.socket.clone(),
            region: Arn::parse(name)
                .map(|arn| arn.region.to_owned())
                .or_else(|| self.region.clone()),
        }
    }

    pub async fn call(&self, api: &Api, operation: &str, members: Value) -> anyhow::Result<Value> {
        let mut request = Request::post("/")
            .header(HOST, "localhost")
            .header(CONTENT_TYPE, MEDIA_TYPE)
            .header(TARGET_HEADER, format!("{}.{operation}", api.target));
        if let Some(region) = &self.region {
            request = request.header(REGION_HEADER, region);
        }
        let request = request
            .body(Full::from(members.to_string()))
            .context("the region's name is not valid")?;
        let (status, body) = tokio::time::timeout(TIMEOUT, self.exchange(request))
            .await
            .context("the agent did not answer in time")??;
        let reply: Value =
            serde_json::from_slice(&body).map_err(|_| anyhow!("the agent answered {status}"))?;
        if !status.is_success() {
            return Err(Refusal {
                code: text(&reply["__type"]).to_owned(),
                message: text(&reply["message"]).to_owned(),
            }
            .into());
        }
        Ok(reply)
    }

    /// Follows `NextToken` to the end, and gathers the member `list` of every page.
    pub async fn call_all(
        &self,
        api: &Api,
        operation: &str,
        mut members: Value,
        list: &str,
    ) -> anyhow::Result<Vec<Value>> {
        let mut items = Vec::new();
        loop {
            let mut page = self.call(api, operation, members.clone()).await?;
            if let Value::Array(more) = page[list].take() {
                items.extend(more);
            }
            match page["NextToken"].take() {
                Value::Null => return Ok(items),
                token => members["NextToken"] = token,
            }
        }
    }

    async fn exchange(&self, request: Request<Full<Bytes>>) -> anyhow::Result<(StatusCode, Bytes)> {
        let unreachable = || {
            format!(
                "cannot reach the agent at {} (set KEYWARD_SOCKET or --socket if it is elsewhere)",
                self.socket.display()
            )
        };
        let stream = UnixStream::connect(&self.socket).await.with_context(unreachable)?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (head, body) = sender
            .send_request(request)
            .await
            .context("the agent closed the connection")?
            .into_parts();
        Ok((
            head.status,
            Limited::new(body, MAX_REPLY_BYTES)
                .collect()
                .await
                .map_err(|cause| anyhow!(cause))?
                .to_bytes(),
        ))
    }
}

/// A string member of a reply, or nothing.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or("")
}

/// Turns "not found" into `None`.
pub fn if_found<T>(outcome: anyhow::Result<T>) -> anyhow::Result<Option<T>> {
    match outcome {
        Err(error)
            if error
                .downcast_ref::<Refusal>()
                .is_some_and(|refusal| refusal.code == "ResourceNotFoundException") =>
        {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
