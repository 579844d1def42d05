//! A host's own calls to its agent, which carry no token and no access key.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use hyper::http::request::Builder;
use keyward_api::aws::json_protocol;
use keyward_api::hosts::API;
use keyward_base::files;
use keyward_client::enrollment::{CA_BUNDLE, Enrollment};
use keyward_client::http::{Endpoint, Trust};
use keyward_client::sigv4::Signing;
use keyward_device::workload::WorkloadKey;
use keyward_pki::certificate::Certificate;
use serde_json::Value;

use crate::cli::client::read_reply;
use crate::config::DEFAULT_REGION;

/// The agent's device may be a slow chip.
const TIMEOUT: Duration = Duration::from_secs(120);

pub struct Link(Endpoint);

impl Link {
    pub fn new(url: &str, trust: Trust<'_>) -> anyhow::Result<Self> {
        let url = keyward_base::invitation::checked_url(url)
            .map_err(|fault| anyhow::anyhow!("the agent's address {fault}"))?;
        Ok(Self(Endpoint::parse(&url, trust)?.through_any_proxy()))
    }

    pub async fn call(&self, operation: &str, members: Value) -> anyhow::Result<Value> {
        self.send(json_protocol::request(API.target, operation, None), members.to_string()).await
    }

    async fn send(&self, request: Builder, body: String) -> anyhow::Result<Value> {
        read_reply(&self.0.connection().send(request, body, TIMEOUT).await?)
    }
}

/// Gets a new certificate with the current one, and updates what verifies the agent.
pub async fn renew(
    enrollment: &Enrollment,
    url: &str,
    current: &Certificate,
) -> anyhow::Result<Value> {
    let link = Link::new(url, trust_bundle(enrollment).as_deref().into())?;
    let (access, body) = (enrollment.key.access(), "{}");
    // The agent goes by the host's record, so the region is only for the signature's form.
    let signing = Signing {
        host: link.0.authority(),
        region: DEFAULT_REGION,
        service: API.service,
        body: body.as_bytes(),
    };
    let key = WorkloadKey::named(&enrollment.key_name(), &access)?;
    let request = signing.with_certificate(
        json_protocol::request(API.target, "RenewHost", None),
        current,
        &[],
        &key,
        &access,
    )?;
    let reply = link.send(request, body.into()).await?;
    // A host that goes by the system's roots has no bundle in its profile, and goes on like that.
    if trust_bundle(enrollment).is_some() {
        install_trust_bundle(enrollment, reply["TrustBundle"].as_str().unwrap_or(""))?;
    }
    Ok(reply)
}

pub fn trust_bundle(enrollment: &Enrollment) -> Option<PathBuf> {
    Some(enrollment.dir.join(CA_BUNDLE)).filter(|path| path.symlink_metadata().is_ok())
}

/// An empty one replaces nothing, since the host could then never reach its agent again.
pub fn install_trust_bundle(enrollment: &Enrollment, pem: &str) -> anyhow::Result<()> {
    if !pem.is_empty() {
        Certificate::parse_chain(pem.as_bytes())
            .context("the agent's trust bundle cannot be used")?;
        enrollment.write(CA_BUNDLE, pem, files::PUBLIC_FILE)?;
    }
    Ok(())
}
