//! `keyward restore`. Everything is unpacked, checked and re-keyed aside, and only then put in place.

mod staging;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use keyward_api::admin::status;
use keyward_base::text::printable;
use keyward_core::audit::checkpoints;
use keyward_core::backup;
use keyward_core::backup::Manifest;
use keyward_core::backup::restore::{Report, Restore, adapt};
use keyward_core::keys::envelope::{RecoverySecret, recovery_coverage};
use keyward_device::{CredentialSource, Driver};
use keyward_store::audit::Expectations;
use keyward_store::{self, DATABASE_FILE, DataDir, Store, StoreError, audit};
use serde_json::json;
use staging::Staging;

use super::output::warn;
use super::progress::Progress;
use super::{Output, runtime};
use crate::config::{Config, DEFAULT_ACCOUNT, DEFAULT_FILE, DeviceConfig};

const SALVAGE: &str = "a restore with --accept-loss saves what can be read";

#[derive(clap::Args)]
pub struct Arguments {
    /// What `keyward backup` wrote, or the data directory of an agent that cannot start
    file: PathBuf,
    /// The configuration of the agent that will serve the data
    #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
    /// The private half of the recovery key, if the backup's device is lost
    #[arg(long, value_name = "FILE")]
    recovery_key: Option<PathBuf>,
    /// The password of that file [default: ask]
    #[arg(long, value_name = "FILE", requires = "recovery_key")]
    password_file: Option<PathBuf>,
    /// Restore even though the database is damaged, some secrets cannot be opened, or a CA's key is missing
    #[arg(long)]
    accept_loss: bool,
    /// Only verify the backup, and that the recovery key fits; no device is used
    #[arg(long, conflicts_with_all = ["config", "accept_loss"])]
    check: bool,
}

pub fn run(arguments: &Arguments, output: Output) -> anyhow::Result<ExitCode> {
    let secret = arguments
        .recovery_key
        .as_ref()
        .map(|path| {
            RecoverySecret::read(path, || arguments.password())
                .with_context(|| format!("cannot use the recovery key {}", path.display()))
        })
        .transpose()?;
    if arguments.check {
        check(&arguments.file, secret.as_ref(), output)?
    } else {
        restore(arguments, secret.as_ref(), output)?
    }
    Ok(ExitCode::SUCCESS)
}

impl Arguments {
    fn password(&self) -> anyhow::Result<keyward_base::secret::SecretBytes> {
        match &self.password_file {
            Some(path) => Ok(CredentialSource::File(path.clone()).read()?),
            None => {
                let typed = rpassword::prompt_password("Enter the password of the recovery key: ");
                Ok(typed
                    .context("it is encrypted, and there is no terminal; give --password-file")?
                    .into_bytes()
                    .into())
            }
        }
    }
}

fn check(file: &Path, secret: Option<&RecoverySecret>, output: Output) -> anyhow::Result<()> {
    let staging = Staging::temporary()?;
    let (manifest, _) = unpack_and_verify(file, staging.path(), secret, DEFAULT_ACCOUNT, false)?;
    if let Some(secret) = secret {
        let coverage = keyward_store::inspect(&staging.path().join(DATABASE_FILE), |tx| {
            recovery_coverage(tx, &secret.fingerprint)
        })?;
        if let Some((all, missing @ 1..)) = coverage {
            bail!("{missing} of its {all} data keys have no copy under this recovery key");
        }
    }
    let fits = if secret.is_some() { ", and the recovery key fits all of its secrets" } else { "" };
    output.line(
        &json!({"CreatedAt": manifest.created_at.as_second(), "Account": manifest.account}),
        &format!("The backup of {} is whole{fits}", manifest.created_at),
    )
}

fn restore(
    arguments: &Arguments,
    secret: Option<&RecoverySecret>,
    output: Output,
) -> anyhow::Result<()> {
    let config = Config::load(&arguments.config)?;
    let staging = Staging::in_unused(&config)?;
    let (manifest, lost_rows) = unpack_and_verify(
        &arguments.file,
        staging.path(),
        secret,
        &config.account,
        arguments.accept_loss,
    )?;
    ensure!(
        manifest.account == config.account,
        "the backup is of account {}; set account_id to that, since its ARNs and policies name it",
        manifest.account
    );
    let restore = Restore {
        account: &config.account,
        dir: staging.path(),
        manifest: &manifest,
        recovery_secret: secret,
        accept_loss: arguments.accept_loss,
        lost_rows: lost_rows.len(),
        audit_file_bytes: config.audit.file_bytes,
        progress: |what| {
            let mut progress = Progress::if_slow(what);
            Box::new(move |done, total| progress.set(done, total))
        },
    };
    let report = runtime::block_on(async {
        let devices = config.start_devices()?;
        let outcome = adapt(&restore, &devices).await;
        devices.close().await;
        // The next try may rightly be on another device.
        outcome.inspect_err(|_| config.unpin_devices())
    })?;
    staging.put_in_place()?;
    let is_token = |device: &DeviceConfig| matches!(device.settings.driver, Driver::Pkcs11(_));
    if config.devices.values().any(is_token)
        && config.data_dir.metadata()?.uid() != nix::unistd::geteuid().as_raw()
    {
        warn(
            "if the token keeps its objects in files, as SoftHSM does, give the new ones to the \
             agent's user",
        );
    }

    let lost_rows = [&lost_rows[..], &report.unreadable_values].concat();
    let shown = json!({
        "RecoveredDataKeys": report.recovered_data_keys,
        "LostDataKeys": report.lost_data_keys,
        "LostRows": lost_rows,
        "LostCertificateAuthorities": Vec::from_iter(report.lost_authorities.iter().map(status::authority)),
    });
    let mut lines = describe(&report, &manifest, &config);
    if !lost_rows.is_empty() {
        lines.push(format!(
            "The database was damaged. These {} row(s) could not be read:",
            lost_rows.len()
        ));
        lines.extend(lost_rows.iter().map(|row| format!("  {row}")));
    }
    output.print(&shown, || lines.iter().map(|line| printable(line) + "\n").collect::<String>())
}

fn describe(report: &Report, manifest: &Manifest, config: &Config) -> Vec<String> {
    let mut lines = vec![format!(
        "Restored the backup of {:.0} into {}.",
        manifest.created_at,
        config.data_dir.display()
    )];
    if report.recovered_data_keys > 0 {
        lines.push(format!(
            "Moved {} data key(s) to the device {:?} with the recovery key.",
            report.recovered_data_keys, config.default_device
        ));
    }
    if report.lost_data_keys > 0 {
        lines.push(format!(
            "{} secret(s) or credential(s) cannot be opened any more.",
            report.lost_data_keys
        ));
    }
    if !report.lost_authorities.is_empty() {
        lines.push(
            "These CAs' keys cannot come along. They keep their records and last CRL, \
             in the state FAILED:"
                .into(),
        );
    }
    lines.extend(report.lost_authorities.iter().map(|ca| format!("  {} ({})", ca.name, ca.arn)));
    lines.push(
        "Revocations, deletions and removed credentials since the backup are undone; repeat them."
            .into(),
    );
    if config.database.is_some() {
        lines.push(
            "The data is in SQLite for now; `keyward migrate` moves it into an \
             empty PostgreSQL database."
                .into(),
        );
    }
    lines
}

/// Returns the rows that damage has cost too. A directory does not say whose it is, so it is taken
/// to be of `account`.
fn unpack_and_verify(
    file: &Path,
    dir: &Path,
    secret: Option<&RecoverySecret>,
    account: &str,
    accept_loss: bool,
) -> anyhow::Result<(Manifest, Vec<String>)> {
    let verify = || {
        let (source, mut progress) = (File::open(file)?, Progress::if_slow("Verifying bytes"));
        let total = source.metadata()?.len();
        let manifest = match source.metadata()?.is_dir() {
            true => backup::copy_directory(file, dir, account)?,
            false => backup::unpack(source, dir, |done| progress.set(done, total.max(done)))?,
        };
        for name in &manifest.damaged {
            ensure!(accept_loss, "it is damaged: {name} does not match the manifest; {SALVAGE}");
            warn(&format!("{name} does not match the manifest, so any of it may be wrong"));
        }
        let lost_rows = make_current(dir, accept_loss)?;
        verify_keys_and_log(dir, secret)?;
        anyhow::Ok((manifest, lost_rows))
    };
    verify().with_context(|| format!("cannot use the backup {}", file.display()))
}

/// Leaves a sound database of the current format, and returns the rows that it has lost.
fn make_current(dir: &Path, accept_loss: bool) -> anyhow::Result<Vec<String>> {
    match keyward_store::inspect(&dir.join(DATABASE_FILE), |_| Ok(())) {
        Ok(Some(())) => {}
        Ok(None) => runtime::block_on(async {
            Store::open(&DataDir::lock(dir)?)?.close().await;
            Ok(())
        })?,
        Err(StoreError::Damaged(_)) if accept_loss => return Ok(backup::salvage(dir)?),
        Err(error @ StoreError::Damaged(_)) => bail!("{error}; {SALVAGE}"),
        Err(error) => return Err(error.into()),
    }
    Ok(Vec::new())
}

fn verify_keys_and_log(dir: &Path, secret: Option<&RecoverySecret>) -> anyhow::Result<()> {
    let read = |tx: &keyward_store::Tx<'_>| {
        let coverage =
            secret.map(|secret| recovery_coverage(tx, &secret.fingerprint)).transpose()?;
        Ok((checkpoints::latest(tx)?, checkpoints::public_keys(tx)?, coverage))
    };
    let Some((stored, keys, coverage)) = keyward_store::inspect(&dir.join(DATABASE_FILE), read)?
    else {
        return Ok(());
    };
    ensure!(
        coverage.is_none_or(|(all, missing)| all == 0 || missing < all),
        "it was not made with this recovery key"
    );
    let (log, keys) = (dir.join(audit::FOLDER), keys.into_iter().map(|(key, _)| key).collect());
    // The log was like this when the backup was made, which is no reason to lose the data.
    if !log.exists() {
        warn(
            "it has no audit log; after a restore, `keyward audit accept-loss` puts that on record",
        );
    } else if let Err(error) =
        audit::verify(&log, &Expectations { stored, keys, ..Default::default() })
    {
        warn(&format!("the backup's audit log fails verification: {}", error.cause));
    }
    Ok(())
}
