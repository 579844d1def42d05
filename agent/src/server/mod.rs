//! Starts and stops the agent: its devices, store and services, and the listeners in front of them.

mod announcement;
mod body;
mod connection;
mod connection_limit;
mod listeners;
mod peer;
mod peer_agent;
mod requests;
mod run_to_completion;
mod sockets;
mod tls;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use announcement::Announcer;
use anyhow::Context;
use keyward_base::clock::SharedClock;
use keyward_core::audit::checkpoints;
use keyward_core::jobs::Jobs;
use keyward_core::keys::joining;
use keyward_core::secrets::replication::Replication;
use keyward_core::secrets::rotation::Rotations;
use keyward_core::{Options, Parts, Services, ca};
use keyward_device::{Device, DeviceError, Devices};
use keyward_store::audit::AuditLog;
use keyward_store::{DataDir, Store};
pub use listeners::Listeners;
pub use requests::Server;
pub use sockets::Sockets;

use crate::config::{CertificateSource, Config, ForHosts};

/// Long enough for a PKCS#11 module to be started again.
const SECOND_LOOK_AFTER: Duration = Duration::from_millis(2500);
/// For a client to finish sending its request, and again for it to read the reply.
const CLIENT_GRACE: Duration = Duration::from_secs(2);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(20);

pub struct Agent {
    pub addresses: Addresses,
    server: Arc<Server>,
    services: Arc<Services>,
    tls: Arc<tls::CurrentCertificate>,
    for_hosts: ForHosts,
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
        let announcer = Announcer {
            given: self.for_hosts.clone(),
            port: self.addresses.tls.map_or(443, |address| address.port()),
        };
        tls::keep_certificate(source, announcer, self.tls.clone(), &self.services).await
    }

    /// Stops accepting, lets the requests under way finish, and closes everything in order.
    pub async fn shut_down(self) {
        self.services.jobs.stop.cancel();
        self.server.close_connections(CLIENT_GRACE).await;
        self.close().await;
        self.server.close_connections(CLIENT_GRACE).await;
    }

    /// For a reload. It serves until what is slow has finished, so that requests wait only briefly.
    /// The connections that remain wait for [`Agent::take_over_from`].
    pub async fn retire(self) -> Arc<Server> {
        let Jobs { tasks, stop, .. } = &self.services.jobs;
        stop.cancel();
        tasks.close();
        let settled = async {
            tasks.wait().await;
            self.server.settle().await;
        };
        let _ = tokio::time::timeout(SHUTDOWN_GRACE, settled).await;
        self.close().await;
        self.server
    }

    pub fn take_over_from(&self, retired: &Server) {
        retired.hand_over_to(self.server.clone());
    }

    async fn close(&self) {
        let jobs = &self.services.jobs.tasks;
        jobs.close();
        let finished = async { tokio::join!(self.server.retire(), jobs.wait()) };
        if tokio::time::timeout(SHUTDOWN_GRACE, finished).await.is_err() {
            let count = self.server.requests.len() + jobs.len();
            tracing::warn!("stopping with {count} requests or jobs unfinished");
        }
        self.services.close().await;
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
            check_device(default, config.database.is_some())
                .await
                .with_context(|| format!("device {:?}", default.name()))?;
        }
        let data_dir = data_dir.path().to_owned();
        let (folder, signed) = (
            data_dir.join(keyward_store::audit::FOLDER),
            store.read(checkpoints::signed_head).await?,
        );
        let audit = AuditLog::open(&folder, config.audit.file_bytes, signed)?;
        let addresses = listeners.addresses()?;
        let parts = Parts { data_dir, clock, store, devices, audit };
        let services = Services::new(parts, options(config, addresses)).await?;
        // The next try may rightly be with another device.
        joining::join(&services).await.inspect_err(|_| config.unpin_devices())?;
        services.prepare_audit_key().await;

        let server = Arc::new(Server::new(&services, config));
        let agent = Self {
            addresses,
            server,
            services,
            tls: Arc::default(),
            for_hosts: config.listen.for_hosts.clone(),
        };
        if let Some(source) = &config.listen.tls_certificate {
            agent.keep_certificate(source.clone()).await?;
        }
        let acceptor = tls::acceptor(agent.tls.clone())?;
        agent.services.start_jobs().await;
        listeners.serve(&agent.server, acceptor);
        Ok(agent)
    }
}

/// While another agent logs in to a shared SoftHSM token, that token can look absent.
async fn check_device(device: &Device, is_shared: bool) -> Result<(), DeviceError> {
    match device.health().await {
        Err(DeviceError::Unavailable(_)) if is_shared => {
            tokio::time::sleep(SECOND_LOOK_AFTER).await;
            device.health().await
        }
        outcome => outcome,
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
    let peers =
        config.peers.iter().map(|(region, peer)| (region.clone(), Arc::new(peer.clone()) as _));
    Options {
        checkpoint_interval: config.audit.checkpoint_interval,
        audit_limits: config.audit.limits,
        account: config.account.clone(),
        largest_body: config.limits.body_bytes,
        key_cache: config.key_cache,
        recovery_key: config.recovery_key.clone(),
        manufacturer_roots: config.manufacturer_roots.clone(),
        error_code: keyward_api::errors::code,
        cas: ca_options(config, addresses),
        rotations: Rotations::new(config.rotation_functions.clone(), endpoint),
        replication: Replication::new(config.regions.clone(), peers.collect()),
    }
}

fn ca_options(config: &Config, addresses: Addresses) -> ca::Options {
    // A loopback URL would be wrong in certificates that are meant for other hosts.
    let reachable =
        addresses.public.or(addresses.plain).filter(|address| !address.ip().is_unspecified());
    ca::Options {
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
