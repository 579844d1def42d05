//! The `[peers.REGION]` tables.

use std::path::PathBuf;

use keyward_client::http::Endpoint;
use keyward_device::CredentialSource;
use serde::Deserialize;
use toml::Spanned;

use super::devices::credential;
use super::source::{ConfigError, Source};

/// Another agent, reached over TLS with a token of one of its users.
#[derive(Clone)]
pub struct Peer {
    pub endpoint: Endpoint,
    pub token: CredentialSource,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PeerTable {
    url: Spanned<String>,
    ca_file: Option<PathBuf>,
    token_file: Option<Spanned<PathBuf>>,
    token_credential: Option<Spanned<String>>,
}

impl PeerTable {
    pub fn interpret(&self, source: &Source, prefix: &str) -> Result<Peer, ConfigError> {
        let ca_file = self.ca_file.as_ref().map(|path| source.resolve(path));
        let endpoint = source.check(&format!("{prefix}.url"), &self.url, |url| {
            match Endpoint::parse(url, ca_file.as_deref().into())? {
                endpoint if endpoint.is_tls() => Ok(endpoint),
                _ => anyhow::bail!("must start with https://, since secret values travel to it"),
            }
        })?;
        let token = credential(
            source,
            &format!("{prefix}.token"),
            &self.token_file,
            &self.token_credential,
        )?;
        Ok(Peer {
            endpoint,
            token: token.ok_or_else(|| {
                source.error(self.url.span(), prefix, "needs token_file or token_credential")
            })?,
        })
    }
}
