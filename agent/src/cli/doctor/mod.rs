//! `keyward doctor`. It logs in to nothing, and may run beside the agent.

mod access;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use access::ServiceUser;
use jiff::Timestamp;
use keyward_api::admin::API;
use keyward_base::finding::{Finding, Level};
use keyward_core::audit::checkpoints;
use keyward_core::ca::Overview;
use keyward_core::keys::envelope::recovery_coverage;
use keyward_core::keys::registry;
use keyward_core::status::conditions::{Condition, Kind};
use keyward_device::{Driver, pkcs11, tpm};
use keyward_store::audit;
use keyward_store::{self, DATABASE_FILE, PostgresSettings, StoreError, Tx};
use serde_json::{Value, json};

use super::client::Silent;
use super::findings::Findings;
use super::{Client, Output, runtime};
use crate::config::{Config, DEFAULT_FILE};

#[derive(clap::Args)]
pub struct Arguments {
    /// The TOML configuration
    #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
    /// For root: check devices and files as this user [default: the service's]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

pub fn run(arguments: &Arguments, output: Output) -> anyhow::Result<ExitCode> {
    let mut report = Findings::default();
    match Config::load(&arguments.config) {
        Ok(config) => {
            let user = ServiceUser::find(arguments.user.as_deref(), &arguments.config, &config)?;
            report.examine(&arguments.config, &config, user)?;
        }
        Err(error) => {
            let message = keyward_client::redaction::redact(&error.to_string());
            report.add(
                "configuration",
                [Finding::fault(message, "correct it, or write a new one with `keyward init`")],
            );
        }
    }
    output.print(&report.to_json(), || report.for_people())?;
    report.require_no_fault().map(|()| ExitCode::SUCCESS)
}

impl Findings {
    fn examine(
        &mut self,
        path: &Path,
        config: &Config,
        user: Option<ServiceUser>,
    ) -> anyhow::Result<()> {
        self.add("configuration", [Finding::ok(format!("{} is valid", path.display()))]);
        self.add("permissions", access::permissions(path, config));
        for (name, device) in &config.devices {
            let credential = device.settings.driver.credential();
            self.add(
                &format!("device {name}"),
                credential.map(|source| source.examine(&config.device_dir(name))),
            );
        }
        self.examine_disk(&config.data_dir);
        match &config.database {
            Some(settings) => self.examine_shared(config, settings),
            None => self.examine_database(config),
        }
        if config.recovery_key.is_none() {
            let message = "there is no recovery key, so the secrets end with their device";
            self.add(
                "recovery",
                [Finding::warning(
                    message,
                    "set recovery_key to the public half of an offline RSA key",
                )],
            );
        }
        let status = self.ask_agent(config);
        let user = user.map(ServiceUser::assume).transpose()?;
        self.examine_access(path, config, user.as_deref());
        self.add_reported(&status);
        Ok(())
    }

    fn examine_access(&mut self, path: &Path, config: &Config, user: Option<&str>) {
        let as_user = |finding: Finding| match user.filter(|_| finding.level == Level::Fault) {
            Some(user) => {
                Finding { message: format!("as the user {user}: {}", finding.message), ..finding }
            }
            None => finding,
        };
        self.add("permissions", access::unreachable(path, config).into_iter().map(as_user));
        for (name, device) in &config.devices {
            let findings = match &device.settings.driver {
                Driver::Pkcs11(token) => pkcs11::inspect::examine(token, &config.device_dir(name)),
                Driver::Tpm(chip) => tpm::inspect::examine(chip, &config.device_dir(name)),
            };
            self.add(&format!("device {name}"), findings.into_iter().map(as_user));
        }
    }

    /// Some conditions show only to the agent, which has logged in to its devices.
    fn ask_agent(&mut self, config: &Config) -> Value {
        // Connecting to systemd's socket would start the service, which would try its PIN.
        if !keyward_store::DataDir::is_locked(&config.data_dir) {
            self.add(
                "agent",
                [Finding::ok("it is not running, so its keys and its listeners were not checked")],
            );
            return Value::Null;
        }
        let client = Client::new(config.listen.socket.clone(), None);
        let status = runtime::block_on(client.call(&API, "GetStatus", json!({})));
        let finding = match &status {
            Ok(_) => Finding::ok("it is running"),
            Err(error) if error.is::<Silent>() => {
                Finding::fault(format!("{error:#}"), "restart it")
            }
            Err(error) => Finding::warning(
                format!("it gave no status: {error:#}"),
                "run this as root or as the agent's user, and see the agent's log",
            ),
        };
        self.add("agent", [finding]);
        status.unwrap_or_default()
    }

    fn examine_disk(&mut self, dir: &Path) {
        let conditions = Condition::of_files(dir);
        if let Ok(space) = keyward_base::files::disk_space(dir)
            && !conditions.iter().any(|found| found.subject == "disk")
        {
            self.add("disk", [Finding::ok(format!("{} MiB are free", space.free >> 20))]);
        }
        self.add_conditions(conditions);
    }

    fn examine_database(&mut self, config: &Config) {
        let (dir, path) = (&config.data_dir, config.data_dir.join(DATABASE_FILE));
        if let Err(error) = keyward_store::check_is_not_shared(dir) {
            return self.add("database", [Finding::fault(error, "set `database` again")]);
        }
        if let Err(cause) = path.try_exists() {
            let message = format!("{}: {cause}", path.display());
            return self.add(
                "database",
                [Finding::fault(message, "run this as root or as the agent's user")],
            );
        }
        let inspected = keyward_store::holds_data(dir).and_then(|holds_data| {
            holds_data
                .then(|| keyward_store::inspect(&path, |tx| self.examine_records(tx, config)))
                .transpose()
        });
        let finding = match inspected {
            Ok(None) => Finding::ok("there is none yet; the first start makes it"),
            Ok(Some(Some(()))) => Finding::ok("every page and reference is sound"),
            Ok(Some(None)) => {
                Finding::ok("it is sound, and the next start brings it to this version's format")
            }
            Err(error @ StoreError::TooNew { .. }) => {
                Finding::fault(error, "install the version that wrote it, or a later one")
            }
            Err(error) => {
                return self.add_conditions([Condition::new(
                    Kind::DatabaseDamaged,
                    "database",
                    error,
                )]);
            }
        };
        self.add("database", [finding]);
    }

    fn examine_shared(&mut self, config: &Config, settings: &PostgresSettings) {
        let examine = |tx: &Tx<'_>, syncs| self.examine_records(tx, config).map(|()| syncs);
        let finding = match keyward_store::inspect_shared(
            &config.data_dir,
            settings,
            &config.account,
            examine,
        ) {
            Ok(Some(true)) => Finding::ok(format!("the {settings} answers")),
            Ok(Some(false)) => Finding::fault(
                format!("the {settings} does not sync its commits"),
                "set fsync = on there",
            ),
            Ok(None) => Finding::ok(format!(
                "the {settings} answers, and the next start makes or updates its tables"
            )),
            Err(error) => Finding::fault(
                error,
                "check `database`, its password, and that the server admits this host",
            ),
        };
        self.add("database", [finding]);
        if settings.crosses_network_in_clear() {
            self.add(
                "database",
                [Finding::warning(
                    "whoever can change its traffic can make themselves an administrator",
                    "remove sslmode=disable",
                )],
            );
        }
    }

    fn examine_records(&mut self, tx: &Tx<'_>, config: &Config) -> Result<(), StoreError> {
        let in_use: BTreeSet<_> =
            registry::live_keys(tx)?.into_iter().map(|held| held.device).collect();
        let (known, unknown): (Vec<_>, Vec<_>) =
            in_use.iter().partition(|name| config.devices.contains_key(*name));
        for name in known.into_iter().filter(|name| {
            config.database.is_none() && !keyward_device::is_pinned(&config.device_dir(name))
        }) {
            self.add(
                "keys",
                [Finding::fault(
                    format!(
                        "the record of which device {name:?} is has \
                been removed"
                    ),
                    "start the agent only with the device that made the keys, or run \
                                 `keyward restore`",
                )],
            );
        }
        self.add(
            "keys",
            unknown.iter().map(|name| {
                Finding::fault(
                    format!("some are in the device {name:?}, which is not configured"),
                    format!("add [devices.{name}] again"),
                )
            }),
        );
        self.examine_log(tx, config)?;
        let now = Timestamp::now();
        for ca in Overview::all(tx, &config.account, now)? {
            let conditions = Condition::of_authority(&ca, now);
            let end = ca.not_after.filter(|_| conditions.is_empty() && ca.status.is_in_use());
            self.add(
                &format!("CA {}", ca.name),
                end.map(|end| Finding::ok(format!("it is valid until {end}"))),
            );
            self.add_conditions(conditions);
        }
        match config
            .recovery_key
            .as_ref()
            .map(|key| recovery_coverage(tx, &key.fingerprint))
            .transpose()?
        {
            Some((all, 0)) => self.add(
                "recovery",
                [Finding::ok(format!("all {all} data keys have a copy under the recovery key"))],
            ),
            Some((all, missing)) => {
                let message = format!("{missing} of {all} data keys have no copy yet");
                self.add_conditions([Condition::new(
                    Kind::RecoveryCopiesMissing,
                    "recovery",
                    message,
                )]);
            }
            None => {}
        }
        Ok(())
    }

    fn examine_log(&mut self, tx: &Tx<'_>, config: &Config) -> Result<(), StoreError> {
        let dir = config.data_dir.join(audit::FOLDER);
        if audit::ends_in_zeros(&dir).unwrap_or(false) {
            let message = "it ends in zeros, as after a power cut; the next start cuts them off";
            self.add_conditions([Condition::new(Kind::AuditLinesLost, "audit log", message)]);
        }
        let is_missing = dir.try_exists().is_ok_and(|exists| !exists);
        if is_missing && checkpoints::signed_head(tx)?.is_some() {
            self.add_conditions([Condition::new(
                Kind::AuditLogFailing,
                "audit log",
                "its folder is missing",
            )]);
        }
        Ok(())
    }
}
