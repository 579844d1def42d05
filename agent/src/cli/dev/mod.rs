//! `keyward dev`: the real agent on a simulated device.

mod environment;
mod provision;
mod simulator;

use std::ffi::OsString;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use environment::Environment;
use keyward_base::arn::Regions;
use keyward_base::clock::{OffsetClock, SharedClock, SystemClock};
use keyward_base::files;
use keyward_core::secrets::rotation::Function;
use keyward_store::DataDir;
use provision::Saved;
use serde_json::json;
use simulator::{Backend, Simulator};
use tracing::level_filters::LevelFilter;

use super::output::warn;
use super::runtime::{StopSignals, run_agent};
use super::{Client, Output};
use crate::config::{
    CertificateSource, Config, DEFAULT_ACCOUNT, DEFAULT_REGION, DeviceConfig, Listen,
};
use crate::server::{Agent, Needs, Sockets};

/// Others may reach the socket in it, but not list it. The files in it are private.
const DIR_MODE: u32 = 0o711;
const MAX_SOCKET_PATH_BYTES: usize = 107;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the data, the simulated device and the `env` file are kept
    #[arg(long, default_value = ".keyward-dev")]
    dir: PathBuf,
    /// The simulated device [default: the one that DIR has, or softhsm]
    #[arg(long, value_enum)]
    backend: Option<Backend>,
    /// The HTTP port on loopback; 0 picks a free one, the same as last time if it can
    #[arg(long, default_value_t = 0, value_name = "N")]
    port: u16,
    /// The HTTPS port on loopback, picked in the same way
    #[arg(long, default_value_t = 0, value_name = "N")]
    tls_port: u16,
    /// Keep the data in this PostgreSQL database, not in DIR
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Add the number of seconds in this file to the agent's time, to test expiry
    #[arg(long, value_name = "FILE")]
    time_offset_file: Option<PathBuf>,
    /// Register an executable that rotates secrets
    #[arg(long = "rotation-function", value_name = "NAME=PATH", value_parser = rotation_function)]
    rotation_functions: Vec<(String, Function)>,
    /// Run this with the agent's variables set, then stop and exit with its status
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub fn run(arguments: Arguments, output: Output) -> anyhow::Result<ExitCode> {
    let database = arguments.database.as_deref().map(super::input::database).transpose()?;
    let is_new = !arguments.dir.exists();
    files::create_dir(&arguments.dir, DIR_MODE)
        .with_context(|| format!("cannot make {}", arguments.dir.display()))?;
    let data_dir = DataDir::lock(&arguments.dir)?;
    let dir = data_dir.path().to_owned();
    if is_new {
        fs::write(dir.join(".gitignore"), "*\n")?;
    }
    Environment::withdraw(&dir)?;
    let inherited = std::env::vars_os().collect();
    let simulator = Simulator::start(&dir, arguments.backend)?;
    let socket = SocketPath::for_dir(&dir)?;

    // A command's own output should not be buried.
    run_agent(
        if arguments.command.is_empty() { LevelFilter::INFO } else { LevelFilter::WARN },
        async |stop| {
            let saved = Saved::load(&dir)?;
            let listen = Listen {
                socket: socket.path.clone(),
                plain: Some(loopback(arguments.port, saved.port)),
                tls: Some(loopback(arguments.tls_port, saved.tls_port)),
                ..Listen::default()
            };
            let clock = arguments
                .time_offset_file
                .clone()
                .map_or(Arc::new(SystemClock) as SharedClock, |file| Arc::new(OffsetClock(file)));
            let mut sockets = Sockets::default();
            let listeners = sockets.open(&listen)?;
            let config = Config {
                database,
                rotation_functions: arguments.rotation_functions.iter().cloned().collect(),
                ..config(&dir, &simulator, listen)?
            };
            let agent =
                Agent::start(&config, &data_dir, listeners, Needs::WorkingDevice, clock).await?;
            let serve = async {
                let environment = prepare(&agent, &dir, &socket.path, saved).await?;
                warn(&format!(
                    "the device is simulated ({}) and protects nothing; use it for development \
                     and tests only",
                    simulator.backend().name()
                ));
                match arguments.command.split_first() {
                    Some((program, arguments)) => {
                        environment.run(program, arguments, inherited, stop).await
                    }
                    None => announce_and_wait(&environment, output, stop).await,
                }
            };
            let outcome = serve.await;
            drop(sockets);
            agent.shut_down().await;
            outcome
        },
    )
}

fn config(dir: &Path, simulator: &Simulator, listen: Listen) -> anyhow::Result<Config> {
    let name = simulator.backend().name().to_owned();
    Ok(Config {
        data_dir: dir.to_owned(),
        database: None,
        account: DEFAULT_ACCOUNT.into(),
        regions: Regions { default: DEFAULT_REGION.into(), served: None },
        devices: [(
            name.clone(),
            DeviceConfig { settings: simulator.driver()?.into(), security_standard: None },
        )]
        .into(),
        default_device: name,
        listen,
        limits: Default::default(),
        key_cache: Default::default(),
        recovery_key: None,
        audit: Default::default(),
        rotation_functions: Default::default(),
        peers: Default::default(),
        iam_server_id: None,
        manufacturer_roots: Vec::new(),
    })
}

fn rotation_function(text: &str) -> Result<(String, Function), String> {
    let (name, path) = text.split_once('=').ok_or("expected NAME=PATH")?;
    let path = std::path::absolute(path).map_err(|cause| cause.to_string())?;
    Ok((name.to_owned(), Function::new(crate::config::executable(path)?)))
}

/// Makes what is missing through the agent's own socket, then writes the `env` file.
async fn prepare(
    agent: &Agent,
    dir: &Path,
    socket: &Path,
    mut saved: Saved,
) -> anyhow::Result<Environment> {
    let client = Client::new(socket.to_owned(), None);
    let is_first_start = saved.port == 0;
    if is_first_start {
        client.vault().await?.ensure_mount("secret", "key/value secret storage").await?;
    }
    let port = |address: Option<SocketAddr>| address.map_or(0, |address| address.port());
    (saved.port, saved.tls_port) = (port(agent.addresses.plain), port(agent.addresses.tls));
    provision::administrator(&client, &mut saved).await?;
    saved.store(dir)?;

    let (arn, certificate) = provision::tls_authority(socket).await?;
    let bundle = dir.join("ca.pem");
    files::write_atomically(&bundle, certificate.as_bytes(), files::PUBLIC_FILE)?;
    agent
        .keep_certificate(CertificateSource::Authority {
            ca: arn,
            names: vec!["localhost".into(), "127.0.0.1".into()],
            days: 30,
        })
        .await?;
    Environment::publish(dir, socket, &bundle, &saved)
}

async fn announce_and_wait(
    environment: &Environment,
    output: Output,
    mut stop: StopSignals,
) -> anyhow::Result<ExitCode> {
    let (url, file) = (&environment.url, environment.file.display().to_string());
    output.print(&json!({"Url": url, "EnvFile": file}), || {
        format!(
            "Serving on {url}. In another shell, run:\n\n    . {}\n\n",
            keyward_base::text::quoted(&file)
        )
    })?;
    stop.requested().await;
    Ok(ExitCode::SUCCESS)
}

/// The last port is preferred, since the CRL URLs in earlier certificates name it.
fn loopback(wanted: u16, last: u16) -> SocketAddr {
    let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (Ipv4Addr::LOCALHOST, if wanted == 0 && is_free(last) { last } else { wanted }).into()
}

/// In the data directory, unless that path is too long for a socket.
struct SocketPath {
    path: PathBuf,
    own_dir: Option<PathBuf>,
}

impl SocketPath {
    fn for_dir(dir: &Path) -> anyhow::Result<Self> {
        let path = dir.join("keyward.sock");
        if path.as_os_str().len() <= MAX_SOCKET_PATH_BYTES {
            return Ok(Self { path, own_dir: None });
        }
        let own_dir = Path::new("/tmp").join(format!("keyward-{}", keyward_base::random::uuid()));
        fs::DirBuilder::new()
            .mode(DIR_MODE)
            .create(&own_dir)
            .context("cannot make a directory for the socket")?;
        Ok(Self { path: own_dir.join("keyward.sock"), own_dir: Some(own_dir) })
    }
}

impl Drop for SocketPath {
    fn drop(&mut self) {
        let _ = self.own_dir.as_ref().map(fs::remove_dir);
    }
}
