//! Where the commands find the agent, and what they prove themselves with there.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::ArgMatches;
use clap::parser::ValueSource;
use keyward_base::invitation::checked_url;
use keyward_client::credentials::{Credentials, Profile, TOKEN_VARIABLE, variable};
use keyward_client::enrollment::AWS_CONFIG;
use keyward_client::http::Endpoint;

use super::Client;
use crate::config::DEFAULT_REGION;

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Options {
    /// The agent's socket
    #[arg(long, global = true, env = "KEYWARD_SOCKET", default_value = crate::config::DEFAULT_SOCKET, value_name = "PATH")]
    pub socket: PathBuf,
    /// Reach the agent over TLS instead, with KEYWARD_TOKEN or AWS credentials
    #[arg(long, global = true, env = "KEYWARD_ADDRESS", value_name = "URL")]
    address: Option<String>,
    /// The certificates that verify the agent [default: AWS's setting, or the system's]
    #[arg(long, global = true, env = "KEYWARD_CA_BUNDLE", value_name = "FILE")]
    ca_bundle: Option<std::ffi::OsString>,
    /// Act as the host that has joined in this directory, at its agent
    #[arg(long, global = true, env = "KEYWARD_HOST_DIR", value_name = "DIR")]
    host_dir: Option<std::ffi::OsString>,
    /// The region to work in [default: the agent's first]
    #[arg(long, global = true, env = "KEYWARD_REGION")]
    region: Option<String>,
}

/// An agent that is reached over TLS.
pub struct Remote {
    pub endpoint: Endpoint,
    pub ca_bundle: Option<PathBuf>,
    pub credentials: Credentials,
    /// For a signature, which must name one.
    pub default_region: String,
}

impl Options {
    /// `--socket` wins over the variables that name another way to the agent.
    pub fn prefer_flags(&mut self, matches: &ArgMatches) {
        let is_flag = |name| matches.value_source(name) == Some(ValueSource::CommandLine);
        if is_flag("socket") && !is_flag("address") && !is_flag("host_dir") {
            (self.address, self.host_dir) = (None, None);
        }
    }

    pub fn address(&self) -> Option<&str> {
        self.address.as_deref().filter(|address| !address.is_empty())
    }

    pub fn ca_bundle(&self) -> Option<&Path> {
        self.ca_bundle.as_deref().filter(|path| !path.is_empty()).map(Path::new)
    }

    pub fn client(&self) -> anyhow::Result<Client> {
        let remote = match (self.host_dir.as_deref().filter(|dir| !dir.is_empty()), self.address())
        {
            (Some(dir), address) => self.as_host(Path::new(dir), address)?,
            (None, Some(address)) => self.by_environment(address)?,
            (None, None) => return Ok(Client::new(self.socket.clone(), self.region.clone())),
        };
        Ok(Client::remote(remote, self.region.clone()))
    }

    /// Nothing in the environment takes the place of the host's own identity or trust.
    fn as_host(&self, dir: &Path, address: Option<&str>) -> anyhow::Result<Remote> {
        let file = dir.join(AWS_CONFIG);
        ensure!(
            file.try_exists()?,
            "no host has joined in {}: it has no {AWS_CONFIG}",
            dir.display()
        );
        let profile = Profile::from_file(&file)?;
        let address = address
            .or(profile.get("endpoint_url"))
            .context("the host's profile has no endpoint_url")?;
        remote(
            address,
            profile.get("ca_bundle").map(PathBuf::from),
            Credentials::of_profile(&profile)?,
            profile.get("region"),
        )
    }

    fn by_environment(&self, address: &str) -> anyhow::Result<Remote> {
        // A token's holder may have AWS settings that are for something else.
        let has_token = variable(TOKEN_VARIABLE).is_some();
        let profile = if has_token { Profile::default() } else { Profile::from_environment()? };
        let setting =
            |name, in_profile| variable(name).or(profile.get(in_profile).map(str::to_owned));
        let bundle = self
            .ca_bundle()
            .map(Path::to_owned)
            .or(setting("AWS_CA_BUNDLE", "ca_bundle").map(PathBuf::from));
        let region = variable("AWS_REGION").or(setting("AWS_DEFAULT_REGION", "region"));
        remote(address, bundle, Credentials::find(&profile)?, region.as_deref())
    }
}

fn remote(
    address: &str,
    ca_bundle: Option<PathBuf>,
    credentials: Credentials,
    region: Option<&str>,
) -> anyhow::Result<Remote> {
    let url = checked_url(address).map_err(|fault| anyhow!("the agent's address {fault}"))?;
    let endpoint = Endpoint::parse(&url, ca_bundle.as_deref().into())?.through_any_proxy();
    Ok(Remote {
        endpoint,
        ca_bundle,
        credentials,
        default_region: region.unwrap_or(DEFAULT_REGION).to_owned(),
    })
}
