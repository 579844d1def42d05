//! Starts and stops the agent: its devices, store and services, and the listeners in front of them.

mod aws_api;
mod body;
mod connection;
mod listeners;
mod ocsp;
mod peer;
mod places;
mod protocols;
mod public;
mod router;
mod sockets;
mod tls;
mod turns;
mod unstoppable;
mod vault_api;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use keyward_base::clock::SharedClock;
use keyward_device::Devices;
use keyward_store::audit::AuditLog;
use keyward_store::{DataDir, Store};
pub use listeners::Listeners;
use router::Router;
pub use sockets::Sockets;

use crate::auth::Authenticator;
use crate::config::{CertificateSource, Config};
use crate::keys::envelope::Envelope;
use crate::keys::registry::Registry;
use crate::services::secrets_manager::replication::Replication;
use crate::services::secrets_manager::rotation::Rotations;
use crate::services::{Core, Jobs, Options, Services, joining, private_ca};

const SHUTDOWN_GRACE: Duration = Duration::from_secs(20);

pub struct Agent {
    pub addresses: Addresses,
    services: Arc<Services>,
    tls: Arc<tls::CurrentCertificate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    WorkingDevice,
    /// For going back after a failed reload, which must not end the service.
    Nothing,
}

/// Where the TCP listeners really are, which matters when a port was given as 0.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub plain: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
    pub public: Option<SocketAddr>,
}

impl Agent {
    /// Returns once requests are being served. Keep `data_dir` locked until it has shut down.
    pub async fn start(
        config: &Config,
        data_dir: &DataDir,
        listeners: Listeners,
        needs: Needs,
        clock: SharedClock,
    ) -> anyhow::Result<Self> {
        let devices = config.start_devices()?;
        let store = open_store(config, data_dir).await;
        let to_close = store.as_ref().ok().cloned();
        let start = async {
            Self::start_with(config, data_dir, listeners, needs, clock, devices.clone(), store?)
                .await
        };
        let started = start.await;
        if started.is_err() {
            if let Some(store) = to_close {
                store.close().await;
            }
            devices.close().await;
        }
        started
    }

    /// Gives the TLS listener its certificate, and keeps that current.
    pub async fn keep_certificate(&self, source: CertificateSource) -> anyhow::Result<()> {
        tls::keep_certificate(source, self.tls.clone(), &self.services).await
    }

    /// Stops accepting, lets the requests under way finish, and closes everything in order.
    pub async fn shut_down(self) {
        let Jobs { tasks, stop } = &self.services.jobs;
        stop.cancel();
        tasks.close();
        if tokio::time::timeout(SHUTDOWN_GRACE, tasks.wait()).await.is_err() {
            tracing::warn!("stopping with {} requests or jobs unfinished", tasks.len());
        }
        let core = &self.services.core;
        if let Err(error) = core.summarize_strangers().await {
            tracing::warn!("cannot sum up omitted refusals: {}", error.reason());
        }
        if let Err(error) = self.services.checkpoints.make().await {
            tracing::warn!("the audit log ends without a checkpoint: {}", error.reason());
        }
        core.store.close().await;
        core.audit.close().await;
        core.keys.devices().close().await;
    }

    async fn start_with(
        config: &Config,
        data_dir: &DataDir,
        listeners: Listeners,
        needs: Needs,
        clock: SharedClock,
        devices: Devices,
        store: Store,
    ) -> anyhow::Result<Self> {
        let default = devices.default_device();
        if needs == Needs::WorkingDevice {
            default.health().await.with_context(|| format!("device {:?}", default.name()))?;
        }
        let keys = Registry::open(store.clone(), devices, clock.clone()).await?;
        let envelope = Arc::new(Envelope::new(
            store.clone(),
            keys.clone(),
            clock.clone(),
            config.key_cache,
            config.recovery_key.clone(),
        ));

        let authenticator =
            Authenticator::new(&config.account, store.clone(), envelope.clone(), clock.clone());
        let audit = AuditLog::open(
            &data_dir.path().join(keyward_store::audit::FOLDER),
            config.audit.file_bytes,
        )?;
        let core = Core {
            account: config.account.clone(),
            data_dir: data_dir.path().to_owned(),
            clock,
            store,
            keys,
            envelope,
            audit,
            leadership: Default::default(),
            requests: Default::default(),
            strangers: Default::default(),
            memory: crate::memory::Memory::new(config.limits.body_bytes),
        };

        let addresses = listeners.addresses()?;
        let services = Services::new(core, options(config, addresses));
        if let Some(shared) = services.core.store.shared().filter(|shared| shared.is_joining()) {
            joining::join(&services, shared)
                .await
                // The next try may rightly be with another device.
                .inspect_err(|_| config.unpin_devices())
                .with_context(|| {
                    format!("cannot join the deployment in the {}", shared.settings)
                })?;
        }
        if let Err(error) = services.checkpoints.ensure_key().await {
            tracing::warn!("there is no key for the audit log yet: {}", error.reason());
        }
        let agent = Self { addresses, services, tls: Arc::default() };
        if let Some(source) = &config.listen.tls_certificate {
            agent.keep_certificate(source.clone()).await?;
        }
        let router = Router::new(agent.services.clone(), authenticator, config);
        let acceptor = tls::acceptor(agent.tls.clone())?;
        agent.services.start_jobs().await;
        listeners.serve(&Arc::new(router), acceptor);
        Ok(agent)
    }
}

async fn open_store(config: &Config, data_dir: &DataDir) -> anyhow::Result<Store> {
    match &config.database {
        Some(settings) => Store::open_shared(data_dir, settings, &config.account)
            .await
            .with_context(|| format!("cannot open the {settings}")),
        None => Store::open(data_dir)
            .with_context(|| format!("cannot open the database in {}", data_dir.path().display())),
    }
}

fn options(config: &Config, addresses: Addresses) -> Options {
    let endpoint = addresses.plain.map(|address| format!("http://{address}")).unwrap_or_default();
    Options {
        checkpoint_interval: config.audit.checkpoint_interval,
        private_ca: private_ca_options(config, addresses),
        rotations: Rotations::new(config.rotation_functions.clone(), endpoint),
        replication: Replication::new(config.regions.clone(), config.peers.clone()),
    }
}

fn private_ca_options(config: &Config, addresses: Addresses) -> private_ca::Options {
    // A loopback URL would be wrong in certificates that are meant for other hosts.
    let reachable =
        addresses.public.or(addresses.plain).filter(|address| !address.ip().is_unspecified());
    private_ca::Options {
        public_url: config
            .listen
            .public_url
            .clone()
            .or(reachable.map(|address| format!("http://{address}"))),
        security_standards: config
            .devices
            .iter()
            .filter_map(|(name, device)| Some((name.clone(), device.security_standard?)))
            .collect(),
    }
}
