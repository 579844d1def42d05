//! Where the server is, and how a session with it begins.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use keyward_base::secret::SecretBytes;
use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode, TargetSessionAttrs};
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::failure::explain;
use crate::StoreError;

/// How long a server may take over what needs no work.
const PATIENCE: Duration = Duration::from_secs(5);
const OLDEST_VERSION: i32 = 14;
/// Every query has an index, which a plan made while its table was small must use too.
const SESSION: &str = "SET enable_seqscan = off; SET jit = off; SET client_min_messages = error;
    SET lock_timeout = '10s'; SET statement_timeout = '10min';
    SET idle_in_transaction_session_timeout = '10min';
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

type ReadPassword = dyn Fn() -> Result<SecretBytes, String> + Send + Sync;

#[derive(Clone)]
pub struct PostgresSettings {
    config: Arc<Config>,
    tls: Option<MakeRustlsConnect>,
    /// Called for each connection, so that a new password needs no restart.
    pub password: Option<Arc<ReadPassword>>,
    pub readers: usize,
    longest_statement: Duration,
}

impl PostgresSettings {
    /// A relative `sslrootcert` starts at `base`. No error quotes the URL.
    ///
    /// `trusting` makes the TLS settings for that file, or for the system's roots.
    pub fn parse(
        url: &str,
        base: &Path,
        trusting: impl FnOnce(Option<&Path>) -> anyhow::Result<Arc<ClientConfig>>,
    ) -> Result<Self, String> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            return Err("must be a URL such as postgres://keyward@db.example/keyward".into());
        }
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut mode, mut root, mut others) = (None, None, Vec::new());
        for (name, value) in keyward_base::query::raw_pairs(query) {
            match name {
                "sslmode" => mode = Some(value),
                "sslrootcert" => root = Some(percent_decode_str(value).decode_utf8_lossy()),
                _ => others.push(format!("{name}={value}")),
            }
        }
        let mut config: Config =
            format!("{address}?{}", others.join("&")).parse().map_err(|error| explain(&error))?;
        if config.get_hosts().is_empty() {
            return Err("names no host".into());
        }
        let uses_tls = match mode {
            None => root.is_some() || !is_local(&config),
            Some("disable") => false,
            Some("require" | "verify-ca" | "verify-full") => true,
            Some(_) => return Err("sslmode must be verify-full or disable".into()),
        };
        let root = root.filter(|root| root != "system").map(|root| base.join(&*root));
        let tls = uses_tls
            .then(|| trusting(root.as_deref()))
            .transpose()
            .map_err(|cause| cause.to_string())?;
        if config.get_application_name().is_none() {
            config.application_name("keyward");
        }
        config
            .ssl_mode(if uses_tls { SslMode::Require } else { SslMode::Disable })
            .target_session_attrs(TargetSessionAttrs::ReadWrite)
            // In a fixed order, one frozen host would hide all after it.
            .load_balance_hosts(LoadBalanceHosts::Random)
            .connect_timeout(Duration::from_secs(2))
            .tcp_user_timeout(3 * PATIENCE)
            .keepalives_idle(PATIENCE)
            .keepalives_interval(PATIENCE);
        let tls = tls.map(|tls| MakeRustlsConnect::new(Arc::unwrap_or_clone(tls)));
        Ok(Self {
            config: config.into(),
            tls,
            password: None,
            readers: 8,
            longest_statement: Duration::from_secs(600),
        })
    }

    pub fn has_password_in_url(&self) -> bool {
        self.config.get_password().is_some()
    }

    pub fn crosses_network_in_clear(&self) -> bool {
        self.tls.is_none() && !is_local(&self.config)
    }

    /// For a session whose statements need no work.
    pub(super) fn impatient(&self) -> Self {
        Self { longest_statement: PATIENCE, ..self.clone() }
    }

    pub(super) async fn connect(&self) -> Result<Client, StoreError> {
        within(PATIENCE, async {
            let client = self.log_in().await?;
            let facts = "SELECT current_setting('server_version_num')::int / 10000,
                         current_setting('server_encoding')";
            let facts = client.query_one(facts, &[]).await?;
            if facts.try_get::<_, i32>(0)? < OLDEST_VERSION
                || facts.try_get::<_, &str>(1)? != "UTF8"
            {
                return Err(StoreError::Failed(format!(
                    "it must be in UTF8, on PostgreSQL \
                    {OLDEST_VERSION} or later"
                )));
            }
            client.batch_execute(SESSION).await?;
            Ok(client)
        })
        .await
    }

    /// Ends the wait for a statement. A long one is told from a frozen server by logging in again.
    pub(super) async fn until_hopeless(&self) {
        let answers = async {
            loop {
                tokio::time::sleep(PATIENCE).await;
                if tokio::time::timeout(PATIENCE, Box::pin(self.log_in())).await.is_err() {
                    break;
                }
            }
        };
        let _ = tokio::time::timeout(self.longest_statement, answers).await;
    }

    async fn log_in(&self) -> Result<Client, StoreError> {
        let mut config = Config::clone(&self.config);
        if let Some(read) = &self.password {
            config.password(read().map_err(StoreError::Unreachable)?.expose());
        }
        let client = match self.tls.clone() {
            Some(tls) => {
                config.connect(tls).await.map(|(client, socket)| (client, tokio::spawn(socket)))
            }
            None => {
                config.connect(NoTls).await.map(|(client, socket)| (client, tokio::spawn(socket)))
            }
        };
        Ok(client.map_err(|error| StoreError::Unreachable(explain(&error)))?.0)
    }
}

/// Without the user, the password and the options.
impl fmt::Display for PostgresSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = self.config.get_hosts().iter().map(|host| match host {
            Host::Tcp(name) => name.clone(),
            Host::Unix(dir) => dir.display().to_string(),
        });
        let name = self.config.get_dbname().or(self.config.get_user()).unwrap_or_default();
        write!(f, "PostgreSQL database {name:?} on {}", hosts.collect::<Vec<_>>().join(", "))
    }
}

pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(super::failure::silent()))
}

fn is_local(config: &Config) -> bool {
    config.get_hostaddrs().iter().all(IpAddr::is_loopback)
        && config.get_hosts().iter().all(|host| match host {
            Host::Tcp(name) => {
                name == "localhost"
                    || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
            }
            Host::Unix(_) => true,
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<PostgresSettings, String> {
        PostgresSettings::parse(url, Path::new("/"), |root| {
            if let Some(root) = root {
                anyhow::bail!("cannot read {}", root.display());
            }
            let nobody = rustls::RootCertStore::empty();
            let provider = rustls::crypto::aws_lc_rs::default_provider().into();
            let builder = ClientConfig::builder_with_provider(provider);
            let builder = builder.with_safe_default_protocol_versions().unwrap();
            Ok(builder.with_root_certificates(nobody).with_no_client_auth().into())
        })
    }

    #[test]
    fn only_a_local_server_is_reached_without_tls_by_default() {
        for (rest, uses_tls) in [
            ("localhost/k", false),
            ("[::1]:5433/k", false),
            ("/k?host=/run/postgresql", false),
            ("db.example/k?sslmode=disable", false),
            ("db.example/k", true),
            ("localhost,db.example/k", true),
            ("localhost/k?hostaddr=192.0.2.1", true),
            ("localhost/k?sslmode=require", true),
            ("localhost/k?sslrootcert=system", true),
        ] {
            assert_eq!(
                parse(&format!("postgres://{rest}")).unwrap().tls.is_some(),
                uses_tls,
                "{rest}"
            );
        }
    }

    #[test]
    fn a_mistake_is_named_and_the_password_is_not() {
        for (url, problem) in [
            ("mysql://u:hunter2@db/k", "must be a URL"),
            ("postgres://u:hunter2@/k", "names no host"),
            ("postgres://u:hunter2@db:x/k", "port"),
            ("postgres://u:hunter2@db/k?sslmode=prefer", "verify-full or disable"),
            ("postgres://u:hunter2@db/k?sslcert=a", "sslcert"),
            ("postgres://u:hunter2@db/k?sslrootcert=missing.pem", "/missing.pem"),
        ] {
            let message = parse(url).err().unwrap();
            assert!(message.contains(problem) && !message.contains("hunter2"), "{message}");
        }
    }
}
