//! What invitations say of the TLS listener: its address, and what verifies it.

use std::net::IpAddr;

use keyward_core::hosts::Listener;
use keyward_pki::certificate::Certificate;
use keyward_pki::general_name::GeneralName;
use rustls::pki_types::CertificateDer;

use crate::config::ForHosts;

pub struct Announcer {
    pub given: ForHosts,
    pub port: u16,
}

impl Announcer {
    /// A chain that does not end with its root is taken to be a public CA's.
    pub fn describe(&self, chain: &[CertificateDer<'_>]) -> Listener {
        let parse = |der: &CertificateDer<'_>| Certificate::from_der(der.to_vec()).ok();
        let names =
            chain.first().and_then(parse).and_then(|leaf| leaf.extensions.alternative_names().ok());
        let url = names
            .iter()
            .flatten()
            .find_map(host)
            .map(|host| format!("https://{host}:{}", self.port));
        let root = chain.last().and_then(parse).filter(Certificate::is_self_issued);
        Listener {
            url: self.given.url.clone().or(url),
            roots: self.given.roots.clone().unwrap_or(Vec::from_iter(root)),
        }
    }
}

fn host(name: &GeneralName) -> Option<String> {
    match name {
        GeneralName::Dns(name) => Some(name.clone()).filter(|name| !name.contains('*')),
        GeneralName::Ip(bytes) => match <[u8; 4]>::try_from(&bytes[..]) {
            Ok(address) => Some(IpAddr::from(address).to_string()),
            Err(_) => Some(format!("[{}]", IpAddr::from(<[u8; 16]>::try_from(&bytes[..]).ok()?))),
        },
        _ => None,
    }
}
