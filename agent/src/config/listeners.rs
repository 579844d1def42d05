//! The `[listen]` table.

use std::net::SocketAddr;
use std::path::PathBuf;

use keyward_base::invitation::checked_url;
use keyward_core::ca::authority_id;
use serde::Deserialize;
use toml::Spanned;

use super::hosts::certificates;
use super::source::{ConfigError, Source};
use super::{CertificateSource, DEFAULT_SOCKET, ForHosts, Listen};

const DEFAULT_CERTIFICATE_DAYS: u32 = 7;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListenTable {
    socket: Option<PathBuf>,
    plain: Option<Spanned<String>>,
    public: Option<Spanned<String>>,
    public_url: Option<Spanned<String>>,
    tls: Option<TlsTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TlsTable {
    address: Spanned<String>,
    certificate_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    ca: Option<Spanned<String>>,
    names: Option<Spanned<Vec<String>>>,
    days: Option<Spanned<u32>>,
    url: Option<Spanned<String>>,
    trust_file: Option<Spanned<PathBuf>>,
}

impl ListenTable {
    pub fn interpret(&self, source: &Source) -> Result<Listen, ConfigError> {
        Ok(Listen {
            socket: self
                .socket
                .as_ref()
                .map_or_else(|| DEFAULT_SOCKET.into(), |path| source.resolve(path)),
            plain: source.optional("listen.plain", &self.plain, |text| match address(text)? {
                address if address.ip().is_loopback() => Ok(address),
                _ => Err(
                    "plain HTTP is served on loopback only; use [listen.tls] for other addresses",
                ),
            })?,
            tls: self
                .tls
                .as_ref()
                .map(|tls| source.check("listen.tls.address", &tls.address, |text| address(text)))
                .transpose()?,
            tls_certificate: self.tls.as_ref().map(|tls| tls.certificate(source)).transpose()?,
            for_hosts: self
                .tls
                .as_ref()
                .map(|tls| tls.for_hosts(source))
                .transpose()?
                .unwrap_or_default(),
            public: source.optional("listen.public", &self.public, |text| address(text))?,
            public_url: source
                .optional("listen.public_url", &self.public_url, |text| public_url(text))?,
        })
    }
}

impl TlsTable {
    fn for_hosts(&self, source: &Source) -> Result<ForHosts, ConfigError> {
        Ok(ForHosts {
            url: source.optional("listen.tls.url", &self.url, |text| checked_url(text))?,
            roots: source.optional("listen.tls.trust_file", &self.trust_file, |path| {
                certificates(&source.resolve(path))
            })?,
        })
    }

    fn certificate(&self, source: &Source) -> Result<CertificateSource, ConfigError> {
        match (&self.certificate_file, &self.key_file, &self.ca, &self.names) {
            (Some(certificate), Some(key), None, None) if self.days.is_none() => {
                Ok(CertificateSource::Files {
                    certificate: source.resolve(certificate),
                    key: source.resolve(key),
                })
            }
            (None, None, Some(ca), Some(names)) => Ok(CertificateSource::Authority {
                ca: source.check("listen.tls.ca", ca, |ca| {
                    match ca.is_empty() || (ca.starts_with("arn:") && authority_id(ca).is_err()) {
                        true => Err("must be the name, id or ARN of one of this agent's CAs"),
                        false => Ok(ca.clone()),
                    }
                })?,
                names: source.check("listen.tls.names", names, |names| server_names(names))?,
                days: source
                    .number("listen.tls.days", &self.days, 1..=397)?
                    .unwrap_or(DEFAULT_CERTIFICATE_DAYS)
                    .into(),
            }),
            _ => Err(source.error(
                self.address.span(),
                "listen.tls",
                "needs either certificate_file and key_file, or ca and names",
            )),
        }
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "must be an IP address and a port, such as \"127.0.0.1:8200\"")
}

fn public_url(text: &str) -> Result<String, &'static str> {
    let is_base = |url: hyper::Uri| {
        matches!(url.scheme_str(), Some("http" | "https"))
            && text.is_ascii()
            && !text.contains(['?', '#', '@'])
    };
    if !text.parse().is_ok_and(is_base) {
        return Err("must be a URL such as \"http://pki.example.com\"");
    }
    Ok(text.trim_end_matches('/').to_owned())
}

pub fn server_names(names: &[String]) -> Result<Vec<String>, &'static str> {
    let is_name = |name: &String| {
        rustls::pki_types::ServerName::try_from(name.strip_prefix("*.").unwrap_or(name)).is_ok()
    };
    if names.is_empty() || !names.iter().all(is_name) {
        return Err("must list the DNS names and IP addresses that clients connect to");
    }
    Ok(names.to_vec())
}
