//! Calls the agent over its socket, as the user who runs the command.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use keyward_api::aws::json_protocol::ErrorBody;
use keyward_api::aws::{Api, json_protocol};
use keyward_base::arn::Arn;
use keyward_client::http::Endpoint;
use serde_json::Value;

use super::kv::remote::Remote;

/// Long enough to make an RSA key on a slow chip, or to verify a large audit log.
const TIMEOUT: Duration = Duration::from_secs(900);

#[derive(Clone)]
pub struct Client {
    socket: PathBuf,
    region: Option<String>,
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
                .filter(|region| !region.is_empty())
                .or_else(|| self.region.clone()),
        }
    }

    pub fn socket(&self) -> &std::path::Path {
        &self.socket
    }

    /// A client of the agent's Vault API.
    pub fn vault(&self) -> anyhow::Result<Remote> {
        Remote::new(&Endpoint::Socket(self.socket.clone()), None, None)
    }

    pub async fn call(&self, api: &Api, operation: &str, members: Value) -> anyhow::Result<Value> {
        let request = json_protocol::request(api.target, operation, self.region.as_deref());
        let sent = Endpoint::Socket(self.socket.clone())
            .connection()
            .send(request, members.to_string(), TIMEOUT)
            .await;
        let reply = sent.context(
            "cannot reach the agent (set KEYWARD_SOCKET or --socket if it is elsewhere)",
        )?;
        if !reply.status().is_success() {
            return Err(ErrorBody::read(&reply).into());
        }
        for warning in reply.headers().get_all(keyward_api::pipeline::WARNING_HEADER) {
            super::output::warn(&format!(
                "warning: {}",
                String::from_utf8_lossy(warning.as_bytes())
            ));
        }
        serde_json::from_slice(reply.body()).context("the agent's reply cannot be read")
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
