//! `keyward serve`, and what it shares with `keyward dev`.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::clock::SystemClock;
use crate::config::Config;
use crate::server::Agent;
use crate::store::DataDir;

#[derive(clap::Args)]
pub struct Arguments {
    /// The TOML configuration
    #[arg(long, value_name = "FILE", default_value = "/etc/keyward/keyward.toml")]
    config: PathBuf,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let config = Config::load(&arguments.config)?;
    let data_dir = DataDir::lock(&config.data_dir)?;
    run_agent(LevelFilter::INFO, async |mut stop| {
        let socket = config.listen.socket.clone();
        let agent = Agent::start(config, data_dir, Arc::new(SystemClock)).await?;
        let address = |address: Option<std::net::SocketAddr>| address.map(tracing::field::display);
        let bound = agent.addresses;
        tracing::info!(
            ?socket,
            plain = address(bound.plain),
            tls = address(bound.tls),
            public = address(bound.public),
            "serving"
        );
        stop.requested().await;
        tracing::info!("stopping");
        agent.shut_down().await;
        Ok(ExitCode::SUCCESS)
    })
}

/// Sets up logging, the runtime and the signal handlers. Call it while there is only one thread.
pub fn run_agent(
    default_level: LevelFilter,
    agent: impl AsyncFnOnce(StopSignals) -> anyhow::Result<ExitCode>,
) -> anyhow::Result<ExitCode> {
    let level = match std::env::var("KEYWARD_LOG") {
        Ok(level) => level
            .parse()
            .map_err(|_| anyhow::anyhow!("KEYWARD_LOG must be error, warn, info or debug"))?,
        Err(_) => default_level,
    };
    // Only the agent's own events: libraries' logs are not checked for secrets.
    let format = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false);
    tracing_subscriber::registry()
        .with(format)
        .with(Targets::new().with_target("keyward", level))
        .try_init()?;

    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        agent(StopSignals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
        .await
    });
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    pub async fn requested(&mut self) -> nix::sys::signal::Signal {
        tokio::select! {
            _ = self.terminate.recv() => nix::sys::signal::SIGTERM,
            _ = self.interrupt.recv() => nix::sys::signal::SIGINT,
        }
    }
}
