//! Calls CreateSession.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use hyper::http::request::Builder;
use hyper::{Request, Response, StatusCode};
use jiff::Timestamp;
use keyward_base::arn;
use keyward_base::arn::Arn;
use keyward_base::sigv4::ENCODED;
use keyward_device::workload;
use keyward_device::workload::Access;
use keyward_pki::algorithm::Hash;
use keyward_pki::certificate::Certificate;
use percent_encoding::utf8_percent_encode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::flags::SessionFlags;
use super::identity::Identity;
use super::log;
use crate::credentials::variable;
use crate::http::{Endpoint, Trust};
use crate::sigv4::Signing;

const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_WAITS: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(800)];
const FAILURE: &str = "operation error RolesAnywhere: CreateSession";

pub struct Requester {
    pub flags: SessionFlags,
    access: Access,
    endpoint: Endpoint,
    /// What the endpoint's URL has after its host.
    prefix: String,
    region: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Credentials {
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: String,
    /// As the server wrote it.
    pub expiration: String,
}

impl Credentials {
    pub fn expires_at(&self) -> Timestamp {
        self.expiration.parse().unwrap_or(Timestamp::UNIX_EPOCH)
    }

    pub fn time_left(&self) -> Duration {
        Timestamp::now().duration_until(self.expires_at()).try_into().unwrap_or_default()
    }

    /// They go into files and headers, where a line break would mean something.
    fn are_well_formed(&self) -> bool {
        let is_word =
            |text: &&String| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        [&self.access_key_id, &self.secret_access_key, &self.session_token].iter().all(is_word)
            && self.expiration.parse::<Timestamp>().is_ok()
    }
}

impl Requester {
    pub fn new(flags: SessionFlags) -> anyhow::Result<Arc<Self>> {
        let parse = |flag, text| Arn::parse(text).with_context(|| format!("{flag} is not an ARN"));
        let (anchor, profile) = (
            parse("--trust-anchor-arn", &flags.trust_anchor_arn)?,
            parse("--profile-arn", &flags.profile_arn)?,
        );
        if anchor.region != profile.region {
            bail!("the trust anchor and the profile are in different regions");
        }
        let region = flags
            .region
            .clone()
            .filter(|name| !name.is_empty())
            .unwrap_or_else(|| anchor.region.to_owned());
        if !arn::is_region(&region) {
            bail!("{region:?} is not the name of a region");
        }

        let given = variable("AWS_ENDPOINT_URL_ROLESANYWHERE")
            .or(flags.endpoint.clone().filter(|url| !url.is_empty()))
            .or_else(|| variable("AWS_ENDPOINT_URL"));
        let url = given.unwrap_or_else(|| {
            let is_set =
                |name| variable(name).is_some_and(|value| value.eq_ignore_ascii_case("true"));
            let domain = match anchor.partition {
                "aws-cn" => "amazonaws.com.cn",
                _ if is_set("AWS_USE_DUALSTACK_ENDPOINT") => "api.aws",
                _ => "amazonaws.com",
            };
            format!(
                "https://rolesanywhere{}.{region}.{domain}",
                if is_set("AWS_USE_FIPS_ENDPOINT") { "-fips" } else { "" }
            )
        });
        let path_start = url
            .match_indices('/')
            .nth(2)
            .filter(|_| !url.starts_with("unix://"))
            .map_or(url.len(), |(index, _)| index);
        let bundle = flags.ca_bundle.clone().or(variable("AWS_CA_BUNDLE").map(PathBuf::from));
        let trust = if flags.no_verify_ssl { Trust::Anyone } else { bundle.as_deref().into() };
        let endpoint =
            Endpoint::parse(&url[..path_start], trust).context("the endpoint")?.through_any_proxy();
        Ok(Arc::new(Self {
            access: flags.key.access()?,
            endpoint,
            prefix: url[path_start..].trim_end_matches('/').to_owned(),
            region,
            flags,
        }))
    }

    pub async fn create_session(self: &Arc<Self>) -> anyhow::Result<Credentials> {
        let mut waits = RETRY_WAITS.into_iter();
        let reply = loop {
            let requester = self.clone();
            let (request, body) =
                tokio::task::spawn_blocking(move || requester.signed_request()).await??;
            let reply = self.endpoint.connection().send(request, body, TIMEOUT).await;
            if self.flags.key.certificate.debug {
                log(&format!(
                    "CreateSession at {} for {}: {}",
                    self.endpoint,
                    self.flags.role_arn,
                    reply
                        .as_ref()
                        .map_or_else(ToString::to_string, |reply| reply.status().to_string())
                ));
            }
            let is_final = reply.as_ref().is_ok_and(|reply| {
                !reply.status().is_server_error() && reply.status() != StatusCode::TOO_MANY_REQUESTS
            });
            match waits.next().filter(|_| !is_final) {
                Some(wait) => tokio::time::sleep(wait).await,
                None => break reply.map_err(|cause| anyhow!("{FAILURE}, {cause:#}"))?,
            }
        };
        read_reply(&reply)
    }

    /// Changes when anything that decides the credentials does, a renewed certificate file included.
    pub fn fingerprint(&self) -> String {
        let SessionFlags {
            key,
            role_arn,
            profile_arn,
            trust_anchor_arn,
            session_duration,
            role_session_name,
            ..
        } = &self.flags;
        let name = key.certificate.certificate.as_deref().unwrap_or("");
        // A URI may hold a PIN, which must not be open to guessing from a file's name.
        let public_name: Vec<_> =
            name.split([';', '?', '&']).filter(|part| !part.contains("pin-value")).collect();
        let asked = json!([
            self.endpoint.to_string(),
            self.region,
            role_arn,
            profile_arn,
            trust_anchor_arn,
            session_duration,
            role_session_name,
            public_name
        ]);
        let content =
            workload::read(Path::new(name)).map(|content| Hash::Sha256.digest(content.expose()));
        hex::encode(Hash::Sha256.digest(format!("{asked}{:?}", content.ok()).as_bytes()))
    }

    fn signed_request(&self) -> anyhow::Result<(Builder, String)> {
        let flags = &self.flags;
        let Identity { certificate, mut chain, key } = Identity::load(&flags.key, &self.access)?;
        let certificate = certificate.context("--certificate is needed")?;
        if let Some(path) =
            flags.intermediates.as_deref().filter(|path| !path.as_os_str().is_empty())
        {
            chain = Certificate::parse_chain(workload::read(path)?.expose())
                .with_context(|| format!("cannot use {}", path.display()))?;
        }
        let mut body = json!({"durationSeconds": flags.session_duration});
        if let Some(name) = flags.role_session_name.as_deref().filter(|name| !name.is_empty()) {
            body["roleSessionName"] = name.into();
        }
        let body = body.to_string();
        let parameters = [
            ("profileArn", &flags.profile_arn),
            ("roleArn", &flags.role_arn),
            ("trustAnchorArn", &flags.trust_anchor_arn),
        ];
        let query = parameters
            .map(|(name, arn)| format!("{name}={}", utf8_percent_encode(arn, ENCODED)))
            .join("&");
        let signing = Signing {
            host: self.endpoint.authority(),
            region: &self.region,
            service: "rolesanywhere",
            body: body.as_bytes(),
        };
        let request =
            Request::post(format!("/sessions?{query}")).header("content-type", "application/json");
        // A proxy that serves the API under a prefix takes that off again.
        let request = signing
            .with_certificate(request, &certificate, &chain, &key, &self.access)?
            .uri(format!("{}/sessions?{query}", self.prefix))
            .header(
                "user-agent",
                concat!("CredHelper/", env!("CARGO_PKG_VERSION"), " (keyward; linux)"),
            );
        Ok((request, body))
    }
}

fn read_reply(reply: &Response<Bytes>) -> anyhow::Result<Credentials> {
    let mut body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    if reply.status().is_success() {
        let credentials = body
            .pointer_mut("/credentialSet/0/credentials")
            .and_then(|found| serde_json::from_value(found.take()).ok());
        return credentials
            .filter(Credentials::are_well_formed)
            .with_context(|| format!("{FAILURE}, the reply holds no usable credentials"));
    }
    let header = |name| reply.headers().get(name).and_then(|value| value.to_str().ok());
    let code = header("x-amzn-errortype")
        .or(body["__type"].as_str())
        .or(body["code"].as_str())
        .and_then(|code| code.split(':').next())
        .unwrap_or("UnknownError");
    let message = body["message"].as_str().or(body["Message"].as_str()).unwrap_or(code);
    bail!(
        "{FAILURE}, https response error StatusCode: {}, RequestID: {}, {code}: {message}",
        reply.status().as_u16(),
        header("x-amzn-requestid").unwrap_or("")
    )
}
