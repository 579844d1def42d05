//! A client of the Vault API, for the server that is imported from and for the agent itself.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use hyper::header::HeaderValue;
use hyper::{Request, StatusCode};
use jiff::Timestamp;
use keyward_api::auth::TOKEN_HEADER;
use keyward_api::aws::OWN_SERVICE;
use keyward_api::vault::protocol::duration;
use keyward_client::http::{Connection, Endpoint};
use keyward_core::kv::{Metadata, Settings, Version};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::cli::Client;

const TIMEOUT: Duration = Duration::from_secs(90);
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

/// The server works, but will not do this.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

pub struct Vault {
    connection: Connection,
    headers: Vec<(&'static str, HeaderValue)>,
    /// Set for the agent, which is called with the command's own credentials.
    agent: Option<Client>,
}

/// A key's metadata as the API shows it. Older servers lack the newer members.
#[derive(Deserialize)]
struct ShownMetadata {
    #[serde(flatten)]
    settings: ShownSettings,
    created_time: Timestamp,
    updated_time: Timestamp,
    current_version: i64,
    oldest_version: i64,
    #[serde(default)]
    current_metadata_version: i64,
    custom_metadata: Option<BTreeMap<String, String>>,
    versions: BTreeMap<String, ShownVersion>,
}

#[derive(Deserialize)]
struct ShownSettings {
    max_versions: u32,
    cas_required: bool,
    #[serde(default)]
    metadata_cas_required: bool,
    #[serde(default)]
    delete_version_after: String,
}

#[derive(Deserialize)]
struct ShownVersion {
    created_time: Timestamp,
    deletion_time: String,
    destroyed: bool,
}

impl Vault {
    pub fn of_agent(client: Client) -> Self {
        Self {
            connection: client.endpoint().connection(),
            headers: Vec::new(),
            agent: Some(client),
        }
    }

    pub fn with_token(
        endpoint: &Endpoint,
        token: &str,
        namespace: Option<&str>,
    ) -> anyhow::Result<Self> {
        let given = [(TOKEN_HEADER, Some(token)), ("x-vault-namespace", namespace)]
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)));
        let headers = given.map(|(name, value)| {
            Ok((name, value.parse().with_context(|| format!("{name} must be one line of text"))?))
        });
        Ok(Self {
            connection: endpoint.connection(),
            headers: headers.collect::<anyhow::Result<_>>()?,
            agent: None,
        })
    }

    /// Makes a KV mount unless there is one.
    pub async fn ensure_mount(&mut self, mount: &str, description: &str) -> anyhow::Result<()> {
        let mounts: Option<Value> = self.call("GET", "sys/internal/ui/mounts", "", None).await?;
        if mounts.is_some_and(|mounts| mounts["secret"].get(format!("{mount}/")).is_some()) {
            return Ok(());
        }
        self.call::<Value>(
            "POST",
            &format!("sys/mounts/{mount}"),
            "",
            Some(json!({"type": "kv-v2", "description": description}).to_string()),
        )
        .await?;
        Ok(())
    }

    /// The mount's description. Fails unless it is a KV mount of version 2.
    pub async fn describe_mount(&mut self, mount: &str) -> anyhow::Result<String> {
        let shown: Value = self
            .call("GET", &format!("sys/internal/ui/mounts/{mount}"), "", None)
            .await?
            .unwrap_or_default();
        if shown["path"] != format!("{mount}/") || shown["options"]["version"] != "2" {
            bail!("{mount} is not the path of a KV mount of version 2");
        }
        Ok(shown["description"].as_str().unwrap_or("").to_owned())
    }

    pub async fn settings(&mut self, mount: &str) -> anyhow::Result<Settings> {
        self.call::<ShownSettings>("GET", &format!("{mount}/config"), "", None)
            .await?
            .context("the mount has no config")?
            .try_into()
    }

    pub async fn set_settings(&mut self, mount: &str, settings: Settings) -> anyhow::Result<()> {
        self.call::<Value>(
            "POST",
            &format!("{mount}/config"),
            "",
            Some(keyward_api::vault::shown_settings(settings).to_string()),
        )
        .await
        .map(drop)
    }

    pub async fn list(&mut self, mount: &str, folder: &str) -> anyhow::Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Listing {
            keys: Vec<String>,
        }
        let listing: Option<Listing> =
            self.call("GET", &format!("{mount}/metadata/{folder}"), "?list=true", None).await?;
        Ok(listing.map(|listing| listing.keys).unwrap_or_default())
    }

    pub async fn history(
        &mut self,
        mount: &str,
        path: &str,
    ) -> anyhow::Result<Option<(Metadata, Vec<Version>)>> {
        let Some(shown) = self
            .call::<ShownMetadata>("GET", &format!("{mount}/metadata/{path}"), "", None)
            .await?
        else {
            return Ok(None);
        };
        let version = |(number, shown): (String, ShownVersion)| {
            let deleted_at = Some(shown.deletion_time)
                .filter(|time| !time.is_empty())
                .map(|time| time.parse())
                .transpose()?;
            anyhow::Ok(Version {
                number: number.parse()?,
                created_at: shown.created_time,
                deleted_at,
                destroyed: shown.destroyed,
                has_data: false,
            })
        };
        let mut versions: Vec<_> =
            shown.versions.into_iter().map(version).collect::<Result<_, _>>()?;
        versions.sort_by_key(|version| version.number);
        let metadata = Metadata {
            settings: shown.settings.try_into()?,
            custom: shown.custom_metadata.unwrap_or_default(),
            created_at: shown.created_time,
            updated_at: shown.updated_time,
            current_version: shown.current_version,
            oldest_version: shown.oldest_version,
            revision: shown.current_metadata_version,
        };
        Ok(Some((metadata, versions)))
    }

    /// Splits a path into its mount's and the rest.
    pub async fn locate(&mut self, path: &str) -> anyhow::Result<(String, String)> {
        let path = path.trim_matches('/');
        let shown: Option<Value> = self.call("GET", &format!("sys/internal/ui/mounts/{path}"), "", None).await
            .with_context(|| format!("{path} is in no mount that you may use; a path starts with its mount's, as in secret/app"))?;
        let mount = shown
            .as_ref()
            .and_then(|shown| shown["path"].as_str())
            .unwrap_or("")
            .trim_end_matches('/');
        let rest = path
            .strip_prefix(mount)
            .filter(|_| !mount.is_empty())
            .with_context(|| format!("{path} is in no mount"))?;
        Ok((mount.to_owned(), rest.trim_start_matches('/').to_owned()))
    }

    /// `data` is a JSON object. Returns what the server says of the new version.
    pub async fn write(
        &mut self,
        mount: &str,
        path: &str,
        data: &RawValue,
        cas: Option<u32>,
    ) -> anyhow::Result<Value> {
        let options = cas.map_or(json!({}), |version| json!({"cas": version}));
        let body = format!(r#"{{"options": {options}, "data": {data}}}"#);
        let written = self.call("POST", &format!("{mount}/data/{path}"), "", Some(body)).await?;
        written.with_context(|| format!("there is no mount at {mount}"))
    }

    /// A version's data as JSON text, unless it is deleted. Without a number, it is the current one.
    pub async fn data(
        &mut self,
        mount: &str,
        path: &str,
        number: Option<i64>,
    ) -> anyhow::Result<Option<String>> {
        #[derive(Deserialize)]
        struct Shown {
            data: Box<RawValue>,
        }
        let shown: Option<Shown> = self
            .call(
                "GET",
                &format!("{mount}/data/{path}"),
                &format!("?version={}", number.unwrap_or(0)),
                None,
            )
            .await?;
        Ok(shown.map(|shown| without_html_escapes(shown.data.get())))
    }

    /// The reply's `data`, or `None` for a 204 or a 404.
    async fn call<T: DeserializeOwned>(
        &mut self,
        method: &str,
        path: &str,
        query: &str,
        body: Option<String>,
    ) -> anyhow::Result<Option<T>> {
        #[derive(Deserialize)]
        struct Envelope<T> {
            data: Option<T>,
        }
        let request = Request::builder()
            .method(method)
            .uri(format!("/v1/{}{query}", utf8_percent_encode(path, ENCODED)));
        let request = self
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, value));
        let body = body.unwrap_or_default();
        let request = match &self.agent {
            Some(client) => client.authenticated(request, OWN_SERVICE, &body)?,
            None => request,
        };
        let reply = self.connection.send(request, body, TIMEOUT).await?;
        match reply.status() {
            StatusCode::NO_CONTENT | StatusCode::NOT_FOUND => Ok(None),
            // The parser's message could quote a value.
            StatusCode::OK => serde_json::from_slice(reply.body())
                .map(|Envelope { data }| data)
                .map_err(|_| anyhow!("{path}: the reply is not a KV engine's")),
            status => {
                let errors = serde_json::from_slice::<Value>(reply.body())
                    .map(|body| crate::cli::output::cell(&body["errors"]))
                    .unwrap_or_default();
                let message = format!(
                    "{path}: {status}: {}",
                    errors.split_whitespace().collect::<Vec<_>>().join(" ")
                );
                let is_refusal = matches!(status, StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN);
                Err(if is_refusal { Refused(message).into() } else { anyhow!(message) })
            }
        }
    }
}

/// Go writes these in six bytes each, which could take a value over the limit on a body.
fn without_html_escapes(json: &str) -> String {
    let plain =
        |part: &str| part.replace(r"\u003c", "<").replace(r"\u003e", ">").replace(r"\u0026", "&");
    json.split(r"\\").map(plain).collect::<Vec<_>>().join(r"\\")
}

impl TryFrom<ShownSettings> for Settings {
    type Error = anyhow::Error;

    fn try_from(shown: ShownSettings) -> anyhow::Result<Self> {
        let ShownSettings {
            max_versions,
            cas_required,
            metadata_cas_required,
            delete_version_after,
        } = shown;
        Ok(Self {
            max_versions,
            cas_required,
            metadata_cas_required,
            delete_version_after: duration::parse(&delete_version_after)
                .map_err(|cause| anyhow!(cause))?,
        })
    }
}
