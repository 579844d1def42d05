//! The agent's settings, checked and typed.

mod database;
mod devices;
mod file;
mod functions;
mod hosts;
mod listeners;
mod peers;
mod source;
mod vault;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
pub use functions::executable;
pub use keyward_base::arn::Regions;
use keyward_core::ca::SecurityStandard;
use keyward_core::keys::envelope::{CacheSettings, RecoveryKey};
use keyward_core::secrets::rotation::Function;
use keyward_device::{Device, DeviceSettings, Devices, Driver};
use keyward_pki::certificate::Certificate;
use keyward_store::PostgresSettings;
pub use listeners::server_names;
pub use peers::Peer;
pub use source::ConfigError;
pub use vault::iam_server_id;

pub const DEFAULT_ACCOUNT: &str = "123456789012";
pub const DEFAULT_REGION: &str = "us-east-1";
pub const DEFAULT_FILE: &str = "/etc/keyward/keyward.toml";
pub const DEFAULT_SOCKET: &str = "/run/keyward/keyward.sock";

pub struct Config {
    pub data_dir: PathBuf,
    /// Without it, the database is a file in `data_dir`.
    pub database: Option<PostgresSettings>,
    pub account: String,
    pub regions: Regions,
    pub devices: BTreeMap<String, DeviceConfig>,
    pub default_device: String,
    pub listen: Listen,
    pub limits: Limits,
    pub key_cache: CacheSettings,
    pub recovery_key: Option<RecoveryKey>,
    pub audit: AuditSettings,
    pub rotation_functions: BTreeMap<String, Function>,
    /// By the region that each serves.
    pub peers: BTreeMap<String, Peer>,
    /// What every Vault login must sign as its `X-Vault-AWS-IAM-Server-ID`.
    pub iam_server_id: Option<String>,
    /// The CAs that vouch for the TPMs of hosts.
    pub manufacturer_roots: Vec<Certificate>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        file::interpret(&source::Source::read(path)?)
    }

    /// Where a device's rejected PINs and pinned identity are kept.
    pub fn device_dir(&self, name: &str) -> PathBuf {
        self.data_dir.join("devices").join(name)
    }

    pub fn unpin_devices(&self) {
        self.devices.keys().for_each(|name| keyward_device::unpin(&self.device_dir(name)));
    }

    pub fn start_devices(&self) -> anyhow::Result<Devices> {
        let start = |(name, device): (&String, &DeviceConfig)| {
            let mut settings = device.settings.clone();
            if let Driver::Pkcs11(token) = &mut settings.driver {
                token.is_shared = self.database.is_some();
            }
            Device::start(name, &settings, &self.device_dir(name))
                .with_context(|| format!("device {name:?}"))
        };
        let all: Vec<_> = self.devices.iter().map(start).collect::<Result<_, _>>()?;
        let default = all
            .iter()
            .find(|device| device.name() == self.default_device)
            .context("the default device is not configured")?;
        Ok(Devices::new(default.clone(), all))
    }
}

pub struct DeviceConfig {
    pub settings: DeviceSettings,
    pub security_standard: Option<SecurityStandard>,
}

#[derive(Default)]
pub struct Listen {
    pub socket: PathBuf,
    pub plain: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
    pub tls_certificate: Option<CertificateSource>,
    pub for_hosts: ForHosts,
    pub public: Option<SocketAddr>,
    pub public_url: Option<String>,
}

/// What hosts are told of the TLS listener, in place of what follows from its certificate.
#[derive(Clone, Default)]
pub struct ForHosts {
    pub url: Option<String>,
    pub roots: Option<Vec<Certificate>>,
}

#[derive(Clone, Debug)]
pub enum CertificateSource {
    Files {
        certificate: PathBuf,
        key: PathBuf,
    },
    /// One of the agent's CAs, by name, id or ARN.
    Authority {
        ca: String,
        names: Vec<String>,
        days: i64,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// On each listener.
    pub connections: usize,
    pub body_bytes: usize,
    /// For a TLS handshake, for a request's head, for its body, and for a stalled reply.
    pub client_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { connections: 512, body_bytes: 3 << 20, client_timeout: Duration::from_secs(30) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct AuditSettings {
    /// The size at which a new file is begun.
    pub file_bytes: u64,
    pub checkpoint_interval: jiff::SignedDuration,
    pub limits: keyward_core::audit::Limits,
}

impl Default for AuditSettings {
    fn default() -> Self {
        Self {
            file_bytes: 64 << 20,
            checkpoint_interval: jiff::SignedDuration::from_mins(5),
            limits: Default::default(),
        }
    }
}

#[cfg(test)]
mod tests;
