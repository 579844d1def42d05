//! A host's own calls to its agent, which carry no token and no access key.

use std::path::PathBuf;
use std::time::Duration;

use hyper::Request;
use hyper::http::request::Builder;
use keyward_api::aws::json_protocol;
use keyward_api::hosts::API;
use keyward_base::files;
use keyward_client::enrollment::{CA_BUNDLE, Enrollment};
use keyward_client::http::{Endpoint, Trust};
use keyward_client::sigv4::Signing;
use keyward_device::workload::WorkloadKey;
use keyward_pki::certificate::Certificate;
use keyward_pki::pem::{self, Label};
use serde_json::Value;

use crate::cli::client::read_reply;
use crate::cli::output::warn;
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
    if let (Some(_), Some(pem)) = (trust_bundle(enrollment), reply["TrustBundle"].as_str()) {
        match check_verifies(url, pem).await {
            Ok(()) => enrollment.write(CA_BUNDLE, pem, files::PUBLIC_FILE)?,
            Err(error) => warn(&format!(
                "warning: the trust bundle stays as it is; the agent's new one fails: {error:#}"
            )),
        }
    }
    Ok(reply)
}

pub fn trust_bundle(enrollment: &Enrollment) -> Option<PathBuf> {
    Some(enrollment.dir.join(CA_BUNDLE)).filter(|path| path.symlink_metadata().is_ok())
}

/// With a bundle that does not verify its agent, the host could never reach that again.
async fn check_verifies(url: &str, pem: &str) -> anyhow::Result<()> {
    let roots = pem::decode_all(Label::Certificate, pem.as_bytes())?;
    let mut connection = Link::new(url, Trust::These(&roots))?.0.connection();
    connection.send(Request::get("/v1/sys/init"), "", TIMEOUT).await.map(drop)
}
