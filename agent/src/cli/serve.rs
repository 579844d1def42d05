//! `keyward serve`, with systemd's protocols for sockets, readiness, the watchdog and reloading.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use keyward_base::clock::SystemClock;
use keyward_base::text::printable;
use keyward_store::DataDir;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::runtime::run_agent;
use crate::config::{Config, DEFAULT_FILE};
use crate::server::{Agent, Listeners, Needs, Sockets};

#[derive(clap::Args)]
pub struct Arguments {
    /// The TOML configuration
    #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
}

/// What outlives a reload.
struct Service {
    config: Config,
    sockets: Sockets,
    data_dir: DataDir,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let sockets = Sockets::inherited()?;
    let config = Config::load(&arguments.config)?;
    let mut service = Service { data_dir: DataDir::lock(&config.data_dir)?, config, sockets };
    run_agent(LevelFilter::INFO, async |mut stop| {
        let mut hangup = signal(SignalKind::hangup())?;
        tokio::spawn(feed_watchdog());
        let mut agent = service.start(Needs::WorkingDevice).await?;
        notify(&[NotifyState::Ready, NotifyState::Status("Serving")]);
        loop {
            tokio::select! {
                _ = stop.requested() => break,
                _ = hangup.recv() => agent = service.reload(agent, &arguments.config).await?,
            }
        }
        tracing::info!("stopping");
        notify(&[NotifyState::Stopping]);
        // New clients are refused, instead of waiting for an agent that will not come.
        service.sockets = Sockets::default();
        agent.shut_down().await;
        Ok(ExitCode::SUCCESS)
    })
}

impl Service {
    async fn start(&mut self, needs: Needs) -> anyhow::Result<Agent> {
        let listeners = self.sockets.open(&self.config.listen)?;
        self.start_on(listeners, needs).await
    }

    async fn start_on(&self, listeners: Listeners, needs: Needs) -> anyhow::Result<Agent> {
        let agent =
            Agent::start(&self.config, &self.data_dir, listeners, needs, Arc::new(SystemClock))
                .await?;
        let address = |address: Option<std::net::SocketAddr>| address.map(tracing::field::display);
        let bound = agent.addresses;
        tracing::info!(
            socket = ?self.config.listen.socket,
            plain = address(bound.plain),
            tls = address(bound.tls),
            public = address(bound.public),
            "serving"
        );
        Ok(agent)
    }

    /// Starts everything again behind the same sockets. A configuration that fails changes nothing.
    async fn reload(&mut self, old: Agent, path: &Path) -> anyhow::Result<Agent> {
        notify(
            &[NotifyState::Reloading]
                .into_iter()
                .chain(NotifyState::monotonic_usec_now())
                .collect::<Vec<_>>(),
        );
        let (agent, failure) = match self.prepare(path) {
            Err(error) => (old, Some(error)),
            Ok((config, listeners)) => {
                let retired = old.retire().await;
                let (agent, failure) = self.start_with(config, listeners).await?;
                agent.take_over_from(&retired);
                (agent, failure)
            }
        };
        self.sockets.close_all_but(&self.config.listen);
        let status = failure.map(|error| {
            printable(&format!("the reload failed, and the earlier configuration stays: {error:#}"))
        });
        match &status {
            Some(failure) => tracing::error!("{failure}"),
            None => tracing::info!("reloaded"),
        }
        notify(&[NotifyState::Ready, NotifyState::Status(status.as_deref().unwrap_or("Serving"))]);
        Ok(agent)
    }

    /// Goes back to the earlier configuration if this one does not start, and then says why.
    async fn start_with(
        &mut self,
        config: Config,
        listeners: Listeners,
    ) -> anyhow::Result<(Agent, Option<anyhow::Error>)> {
        let earlier = std::mem::replace(&mut self.config, config);
        let error = match self.start_on(listeners, Needs::WorkingDevice).await {
            Ok(agent) => return Ok((agent, None)),
            Err(error) => error,
        };
        self.config = earlier;
        let again = self.start(Needs::Nothing).await;
        let agent = again
            .with_context(|| format!("{error:#}; nor does the earlier configuration start"))?;
        Ok((agent, Some(error)))
    }

    fn prepare(&mut self, path: &Path) -> anyhow::Result<(Config, Listeners)> {
        let config = Config::load(path)?;
        ensure!(config.data_dir == self.config.data_dir, "a new data_dir needs a restart");
        let listeners = self.sockets.open(&config.listen)?;
        Ok((config, listeners))
    }
}

/// Runs on the threads that serve requests. An absent device is no reason for a restart.
async fn feed_watchdog() {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 3).await;
    }
}

fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
