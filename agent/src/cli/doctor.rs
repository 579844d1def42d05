//! `keyward doctor`. It logs in to nothing, and may run beside the agent.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::ensure;
use jiff::Timestamp;
use keyward_base::finding::{Finding, Level};
use keyward_base::text::printable;
use keyward_core::ca::Overview;
use keyward_core::keys::envelope::recovery_coverage;
use keyward_core::keys::registry;
use keyward_device::{Driver, pkcs11, tpm};
use keyward_store::{self, DATABASE_FILE, PostgresSettings, StoreError, Tx};
use serde_json::{Value, json};

use super::Output;
use crate::config::{CertificateSource, Config, DEFAULT_FILE};

const LOW_DISK_BYTES: u64 = 256 << 20;
/// A CA can issue nothing that outlives it, so it needs renewing well before its end.
const EXPIRY_WARNING_DAYS: i64 = 90;

#[derive(clap::Args)]
pub struct Arguments {
    /// The TOML configuration
    #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
}

#[derive(Default)]
struct Report(Vec<(String, Finding)>);

pub fn run(arguments: &Arguments, output: Output) -> anyhow::Result<ExitCode> {
    let mut report = Report::default();
    match Config::load(&arguments.config) {
        Ok(config) => report.examine(&arguments.config, &config),
        Err(error) => report.add(
            "configuration",
            [Finding::fault(
                keyward_client::redaction::redact(&error.to_string()),
                "correct it, or write a new one with `keyward init`",
            )],
        ),
    }
    let as_json = |(subject, finding): &(String, Finding)| {
        let mut object = json!(finding);
        object["Subject"] = subject.as_str().into();
        object
    };
    output.print(&report.0.iter().map(as_json).collect::<Value>(), || report.for_people())?;
    let faults = report.0.iter().filter(|(_, finding)| finding.level == Level::Fault).count();
    ensure!(faults == 0, "found {faults} fault(s)");
    Ok(ExitCode::SUCCESS)
}

impl Report {
    fn add(&mut self, subject: &str, findings: impl IntoIterator<Item = Finding>) {
        self.0.extend(findings.into_iter().map(|finding| (subject.to_owned(), finding)));
    }

    fn examine(&mut self, path: &Path, config: &Config) {
        self.add("configuration", [Finding::ok(format!("{} is valid", path.display()))]);
        self.add("permissions", permissions(path, config));
        for (name, device) in &config.devices {
            let findings = match &device.settings.driver {
                Driver::Pkcs11(token) => pkcs11::inspect::examine(token, &config.device_dir(name)),
                Driver::Tpm(chip) => tpm::inspect::examine(chip, &config.device_dir(name)),
            };
            self.add(&format!("device {name}"), findings);
        }
        self.add("disk", free_space(&config.data_dir));
        match &config.database {
            Some(settings) => self.examine_shared(config, settings),
            None => self.examine_database(config),
        }
        if config.recovery_key.is_none() {
            self.add(
                "recovery",
                [Finding::warning(
                    "there is no recovery key, so the secrets end with their device",
                    "set recovery_key to the public half of an offline RSA key",
                )],
            );
        }
    }

    fn examine_database(&mut self, config: &Config) {
        const RESTORE: &str = "move the data directory aside, and run `keyward restore`";
        if let Err(error) = keyward_store::check_is_not_shared(&config.data_dir) {
            return self.add("database", [Finding::fault(error, "set `database` again")]);
        }
        let path = config.data_dir.join(DATABASE_FILE);
        let finding = match path.try_exists() {
            Err(cause) => Finding::fault(
                format!("{}: {cause}", path.display()),
                "run this as root or as the agent's user",
            ),
            Ok(false) => match keyward_store::check_is_unused(&config.data_dir, DATABASE_FILE) {
                Ok(()) => Finding::ok("there is none yet; the first start makes it"),
                Err(error) => Finding::fault(error, RESTORE),
            },
            Ok(true) => {
                match keyward_store::inspect(&path, |tx| self.examine_records(tx, config)) {
                    Ok(Some(())) => Finding::ok("every page and reference is sound"),
                    Ok(None) => Finding::ok(
                        "it is sound, and the next start brings it to this version's format",
                    ),
                    Err(error @ StoreError::TooNew { .. }) => {
                        Finding::fault(error, "install the version that wrote it, or a later one")
                    }
                    Err(error) => Finding::fault(error, RESTORE),
                }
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
        let now = Timestamp::now();
        for ca in Overview::all(tx, &config.account, now)?.iter().filter(|ca| ca.is_in_use()) {
            self.add(&format!("CA {}", ca.name), expiry(ca, now));
        }
        if let Some(key) = &config.recovery_key {
            self.add(
                "recovery",
                [match recovery_coverage(tx, &key.fingerprint)? {
                    (all, 0) => Finding::ok(format!(
                        "all {all} data keys have a copy under the recovery key"
                    )),
                    (all, missing) => Finding::warning(
                        format!("{missing} of {all} data keys have no copy yet"),
                        "start or reload the agent, and watch `keyward status`",
                    ),
                }],
            );
        }
        Ok(())
    }

    fn for_people(&self) -> String {
        let lines = self.0.iter().map(|(subject, Finding { level, message, remedy })| {
            let remedy = remedy.as_ref().map_or(String::new(), |remedy| {
                format!("         To mend: {}\n", printable(remedy))
            });
            format!("{:8} {}\n{remedy}", level.name(), printable(&format!("{subject}: {message}")))
        });
        lines.collect()
    }
}

fn permissions(file: &Path, config: &Config) -> Vec<Finding> {
    let is_open = |path: &Path, bits| path.metadata().is_ok_and(|file| file.mode() & bits != 0);
    let (dir, mut findings) = (&config.data_dir, Vec::new());
    let modules = config.devices.values().filter_map(|device| match &device.settings.driver {
        Driver::Pkcs11(token) => Some(&*token.module),
        Driver::Tpm(_) => None,
    });
    for path in modules.chain([file, dir]).filter(|path| is_open(path, 0o002)) {
        findings.push(Finding::fault(
            format!("every user can change {}", path.display()),
            "run chmod o-w on it",
        ));
    }
    let mut private = vec![dir.join(DATABASE_FILE), dir.join(keyward_store::audit::FOLDER)];
    private.retain(|_| is_open(dir, 0o001));
    if let Some(CertificateSource::Files { key, .. }) = &config.listen.tls_certificate {
        private.push(key.clone());
    }
    for path in private.iter().filter(|path| is_open(path, 0o006)) {
        findings.push(Finding::fault(
            format!("every user can read {}", path.display()),
            "run chmod o-rwx on it",
        ));
    }
    let owner = dir.metadata().map(|dir| dir.uid()).ok().filter(|owner| *owner != 0);
    let is_foreign = |entry: &fs::DirEntry| {
        entry.file_name() != "lost+found"
            && entry.metadata().is_ok_and(|file| owner.is_some_and(|owner| owner != file.uid()))
    };
    if let Some(entry) = fs::read_dir(dir).into_iter().flatten().flatten().find(is_foreign) {
        findings.push(Finding::fault(
            format!("{} does not belong to the directory's owner", entry.path().display()),
            format!("run chown -R --reference={0} {0}", dir.display()),
        ));
    }
    if findings.is_empty() {
        findings.push(Finding::ok(
            "other users can neither read the data nor change the configuration",
        ));
    }
    findings
}

fn free_space(dir: &Path) -> Option<Finding> {
    let bytes = dir.ancestors().find_map(|dir| keyward_base::files::free_bytes(dir).ok())?;
    let message = format!("{} MiB are free", bytes >> 20);
    Some(if bytes < LOW_DISK_BYTES {
        Finding::warning(message, "make room, for instance by archiving old audit files")
    } else {
        Finding::ok(message)
    })
}

fn expiry(ca: &Overview, now: Timestamp) -> Vec<Finding> {
    const RENEW: &str =
        "issue it a new certificate from its CSR and import that, or move to a new CA";
    let Some((start, end)) = ca.not_before.zip(ca.not_after) else {
        return vec![Finding::warning("it has no certificate yet", "import one, or delete the CA")];
    };
    let notice = keyward_base::clock::days(EXPIRY_WARNING_DAYS).min(end.duration_since(start) / 3);
    let mut findings = vec![match end.duration_since(now) {
        left if left.is_negative() => {
            return vec![Finding::fault(format!("it expired at {end}"), RENEW)];
        }
        left if left < notice => Finding::warning(format!("it expires at {end}"), RENEW),
        _ => Finding::ok(format!("it is valid until {end}")),
    }];
    if let Some(lapsed) = ca.crl_next_update.filter(|time| *time < now) {
        findings.push(Finding::fault(
            format!("its CRL lapsed at {lapsed:.0}"),
            "start the agent, with the CA's device connected",
        ));
    }
    findings
}
