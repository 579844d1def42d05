//! Calls the agent: over its socket as the user who runs the command, or over TLS.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper::Response;
use hyper::body::Bytes;
use hyper::http::request::Builder;
use keyward_api::aws::json_protocol::ErrorBody;
use keyward_api::aws::{Api, json_protocol};
use keyward_base::arn::Arn;
use keyward_client::http::Endpoint;
use keyward_client::sigv4::Signing;
use serde_json::Value;
use tokio::sync::OnceCell;

use super::address::Remote;
use super::kv::remote::Vault;

/// Long enough to make an RSA key on a slow chip, or to verify a large audit log.
const TIMEOUT: Duration = Duration::from_secs(900);

/// For a request that needs no work. A reload or a start takes far less.
const SILENCE: Duration = Duration::from_secs(15);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);

const UNREACHABLE: &str =
    "cannot reach the agent (set KEYWARD_SOCKET or --socket if it is elsewhere)";
const UNREACHABLE_BY_TLS: &str =
    "cannot reach the agent, or verify it (see --address and --ca-bundle)";

#[derive(Debug, thiserror::Error)]
#[error(
    "the agent at {0} has not answered for {SILENCE:?}; see `systemctl status keyward` and \
     `journalctl -u keyward`, and run `keyward doctor`"
)]
pub struct Silent(String);

#[derive(Clone)]
pub struct Client {
    has_answered: Arc<OnceCell<()>>,
    endpoint: Endpoint,
    remote: Option<Arc<Remote>>,
    region: Option<String>,
}

impl Client {
    pub fn new(socket: PathBuf, region: Option<String>) -> Self {
        Self {
            has_answered: Arc::default(),
            endpoint: Endpoint::Socket(socket),
            remote: None,
            region,
        }
    }

    pub fn remote(remote: Remote, region: Option<String>) -> Self {
        Self {
            has_answered: Arc::default(),
            endpoint: remote.endpoint.clone(),
            remote: Some(remote.into()),
            region,
        }
    }

    /// A client for the region that `name` is in, if it is an ARN.
    pub fn following(&self, name: &str) -> Self {
        let region =
            Arn::parse(name).map(|arn| arn.region.to_owned()).filter(|region| !region.is_empty());
        Self { region: region.or_else(|| self.region.clone()), ..self.clone() }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// What verifies the agent, unless the system's roots do or nothing has to.
    pub fn ca_bundle(&self) -> Option<&Path> {
        self.remote.as_ref()?.ca_bundle.as_deref()
    }

    /// A client of the agent's Vault API.
    pub async fn vault(&self) -> anyhow::Result<Vault> {
        self.has_answered.get_or_try_init(|| self.probe()).await?;
        Ok(Vault::of_agent(self.clone()))
    }

    /// Adds the credentials. On the socket, the kernel names the caller.
    pub fn authenticated(
        &self,
        request: Builder,
        service: &str,
        body: &str,
    ) -> anyhow::Result<Builder> {
        let Some(remote) = &self.remote else { return Ok(request) };
        let region = self.region.as_ref().unwrap_or(&remote.default_region);
        let signing =
            Signing { host: self.endpoint.authority(), region, service, body: body.as_bytes() };
        remote.credentials.apply(request, &signing)
    }

    fn unreachable(&self) -> &'static str {
        if self.remote.is_some() { UNREACHABLE_BY_TLS } else { UNREACHABLE }
    }

    /// systemd accepts connections for a service that cannot start, so silence has to be timed.
    async fn probe(&self) -> anyhow::Result<()> {
        let mut connection = self.endpoint.connection();
        let probe = connection.send(hyper::Request::get("/v1/sys/init"), "", TIMEOUT);
        match tokio::time::timeout(SILENCE, probe).await {
            Ok(reply) => reply.map(drop).context(self.unreachable()),
            Err(_) => Err(Silent(self.endpoint.to_string()).into()),
        }
    }

    /// Ends only if the agent falls silent. One that is stopping refuses probes, and still answers.
    async fn watch(&self) -> anyhow::Error {
        loop {
            tokio::time::sleep(PROBE_INTERVAL).await;
            if let Some(silent) = self.probe().await.err().filter(|error| error.is::<Silent>()) {
                return silent.context("the request may or may not have been carried out");
            }
        }
    }

    pub async fn send(
        &self,
        request: Builder,
        service: &str,
        body: String,
    ) -> anyhow::Result<Response<Bytes>> {
        // Before the request, which the agent could otherwise carry out long after this gave up.
        self.has_answered.get_or_try_init(|| self.probe()).await?;
        let request = self.authenticated(request, service, &body)?;
        let mut connection = self.endpoint.connection();
        tokio::select! {
            sent = connection.send(request, body, TIMEOUT) => sent.context(self.unreachable()),
            silent = self.watch() => Err(silent),
        }
    }

    pub async fn call(&self, api: &Api, operation: &str, members: Value) -> anyhow::Result<Value> {
        let request = json_protocol::request(api.target, operation, self.region.as_deref());
        read_reply(&self.send(request, api.service, members.to_string()).await?)
    }

    /// Follows `NextToken` to the end, and gathers the member `list` of every page.
    pub async fn call_all(
        &self,
        api: &Api,
        operation: &str,
        members: Value,
        list: &str,
    ) -> anyhow::Result<Vec<Value>> {
        self.call_until(api, operation, members, list, usize::MAX).await
    }

    /// Stops at the page that brings the items to `enough`.
    pub async fn call_until(
        &self,
        api: &Api,
        operation: &str,
        mut members: Value,
        list: &str,
        enough: usize,
    ) -> anyhow::Result<Vec<Value>> {
        let mut items = Vec::new();
        loop {
            let mut page = self.call(api, operation, members.clone()).await?;
            if let Value::Array(more) = page[list].take() {
                items.extend(more);
            }
            match page["NextToken"].take() {
                token if token.is_null() || items.len() >= enough => return Ok(items),
                token => members["NextToken"] = token,
            }
        }
    }
}

pub fn read_reply(reply: &Response<Bytes>) -> anyhow::Result<Value> {
    if !reply.status().is_success() {
        return Err(ErrorBody::read(reply).into());
    }
    for warning in reply.headers().get_all(keyward_api::pipeline::WARNING_HEADER) {
        super::output::warn(&format!("warning: {}", String::from_utf8_lossy(warning.as_bytes())));
    }
    serde_json::from_slice(reply.body()).context("the agent's reply cannot be read")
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
                .downcast_ref::<ErrorBody>()
                .is_some_and(|refusal| refusal.code == "ResourceNotFoundException") =>
        {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
