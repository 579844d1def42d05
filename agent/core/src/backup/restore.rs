//! Finds out which of a backup's keys the configured devices have, and makes up for the rest.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use keyward_base::clock;
use keyward_base::clock::SystemClock;
use keyward_device::{Devices, KeyId};
use keyward_store::audit::{AuditLog, Entry, Head, Outcome};
use keyward_store::{DataDir, Store, StoreError, Tx, audit};

use super::{Manifest, values};
use crate::audit::checkpoints;
use crate::ca::Overview;
use crate::keys::envelope::{Envelope, NamedKey, RecoverySecret};
use crate::keys::registry;
use crate::keys::registry::Registry;
use crate::retention::Item;
use crate::services::KEY_OWNERS;

/// Time for the operator to undo deletions that were undone after the backup.
const PURGE_DELAY_DAYS: i64 = 7;

pub struct Restore<'a> {
    pub account: &'a str,
    /// Where the backup has been unpacked.
    pub dir: &'a Path,
    pub manifest: &'a Manifest,
    pub recovery_secret: Option<&'a RecoverySecret>,
    pub accept_loss: bool,
    /// How many rows a damaged page has cost.
    pub lost_rows: usize,
    pub audit_file_bytes: u64,
    /// Starts a display of the work that it names.
    pub progress: fn(&'static str) -> Progress,
}

/// It is told how much is done, and of how much.
pub type Progress = Box<dyn FnMut(u64, u64) + Send>;

pub struct Report {
    pub recovered_data_keys: u64,
    pub lost_data_keys: u64,
    pub lost_authorities: Vec<Overview>,
    /// Looked for only if loss is accepted.
    pub unreadable_values: Vec<String>,
}

/// After a failure, it destroys the keys that it has made.
pub async fn adapt(restore: &Restore<'_>, devices: &Devices) -> anyhow::Result<Report> {
    let store = Store::open(&DataDir::lock(restore.dir)?)?;
    store.write(registry::forget_unused).await?;
    store.write(checkpoints::forget_others).await?;
    let signed = store.read(checkpoints::signed_head).await?;
    let before: HashSet<_> =
        store.read(registry::live_keys).await?.iter().map(|held| held.key.id()).collect();
    let outcome = match rekey(restore, &store, devices).await {
        Ok(report) => record(restore, &report, signed).await.map(|()| report),
        failure => failure,
    };
    if outcome.is_err() {
        let made = store.read(registry::live_keys).await.unwrap_or_default();
        for held in made.iter().filter(|held| !before.contains(&held.key.id())) {
            let _ = devices.default_device().destroy(held.key.id()).await;
        }
    }
    let flushed = store.scrub().await;
    store.close().await;
    let report = outcome?;
    flushed?;
    Ok(report)
}

async fn rekey(restore: &Restore<'_>, store: &Store, devices: &Devices) -> anyhow::Result<Report> {
    let Restore { recovery_secret: secret, accept_loss, .. } = *restore;
    for device in devices.iter() {
        device.health().await.with_context(|| format!("device {:?}", device.name()))?;
    }
    let lost = find_keys(restore, store, devices).await?;
    let (account, ids) = (restore.account.to_owned(), lost.clone());
    let (stranded, authorities) = store.write(move |tx| note_losses(tx, &account, &ids)).await?;
    if secret.is_none() && !accept_loss {
        ensure!(
            stranded == 0,
            "no configured device has the key to {stranded} secret(s) or credential(s) in the \
             backup; \
             connect its device, or give --recovery-key"
        );
        if let Some(ca) = authorities.first() {
            bail!(
                "no configured device has the key of the CA {:?}; connect its device, or \
                 give --accept-loss",
                ca.name
            );
        }
    }

    let clock = Arc::new(SystemClock);
    let registry = Registry::open(store.clone(), devices.clone(), clock.clone()).await?;
    let envelope = Envelope::new(store.clone(), registry, clock, Default::default(), None);
    let (mut progress, mut done) = ((restore.progress)("Recovering data keys"), 0);
    let lost_data_keys = envelope
        .recover(&lost, secret, |count| {
            done += count as u64;
            if count > 0 {
                progress(done, stranded);
            }
        })
        .await?;
    ensure!(
        lost_data_keys == 0 || accept_loss,
        "{lost_data_keys} secret(s) or credential(s) have no usable copy under this recovery key; \
         --accept-loss restores the rest"
    );
    let unreadable_values = match accept_loss {
        true => {
            values::find_unreadable(store, &envelope, (restore.progress)("Opening values")).await?
        }
        false => Vec::new(),
    };
    // Nothing that this copy has given up is destroyed: another copy may be using it.
    store.write(registry::forget_unused).await?;
    Ok(Report {
        recovered_data_keys: stranded - lost_data_keys,
        lost_data_keys,
        lost_authorities: authorities,
        unreadable_values,
    })
}

/// Records the device that has each key, which may have a new name. Returns those that none has.
async fn find_keys(
    restore: &Restore<'_>,
    store: &Store,
    devices: &Devices,
) -> anyhow::Result<HashSet<KeyId>> {
    let (keys, mut lost) = (store.read(registry::live_keys).await?, HashSet::new());
    let mut progress = (restore.progress)("Looking for keys");
    for (done, held) in (1..).zip(&keys) {
        let mut home = None;
        for device in devices
            .named(&held.device)
            .into_iter()
            .chain(devices.iter().filter(|other| other.name() != held.device))
        {
            if held
                .key
                .is_in(device)
                .await
                .with_context(|| format!("device {:?}", device.name()))?
            {
                home = Some(device);
                break;
            }
        }
        let id = held.key.id();
        lost.extend(home.is_none().then_some(id));
        let name = home.unwrap_or(devices.default_device()).name().to_owned();
        if home.is_some() {
            store.write(move |tx| set_key_lost(tx, id, false)).await?;
        }
        store.write(move |tx| registry::set_device(tx, id, &name)).await?;
        progress(done, keys.len() as u64);
    }
    Ok(lost)
}

/// Returns the number of data keys under the lost keys, and the CAs that have newly lost theirs.
fn note_losses(
    tx: &Tx<'_>,
    account: &str,
    lost: &HashSet<KeyId>,
) -> Result<(u64, Vec<Overview>), StoreError> {
    let now = Timestamp::now();
    let until = clock::add(now, clock::days(PURGE_DELAY_DAYS));
    KEY_OWNERS.iter().try_for_each(|owner| owner.postpone_purges(tx, until))?;
    Item::keep_keys_until(tx, until)?;
    let (mut stranded, mut newly_lost) = (0, HashSet::new());
    for id in lost {
        stranded += NamedKey::wrapped_by(tx, *id)?.unsigned_abs();
        newly_lost.extend(set_key_lost(tx, *id, true)?.then_some(*id));
    }
    let mut authorities = Overview::all(tx, account, now)?;
    authorities.retain(|ca| newly_lost.contains(&ca.key_id));
    Ok((stranded, authorities))
}

/// True if that changed a record.
fn set_key_lost(tx: &Tx<'_>, key: KeyId, is_lost: bool) -> Result<bool, StoreError> {
    KEY_OWNERS.iter().try_fold(false, |any, owner| Ok(owner.set_key_lost(tx, key, is_lost)? || any))
}

async fn record(
    restore: &Restore<'_>,
    report: &Report,
    signed: Option<Head>,
) -> anyhow::Result<()> {
    let entry = Entry {
        request_id: keyward_base::random::uuid(),
        caller: format!("arn:aws:iam::{}:root", restore.account),
        source: format!("restore uid={}", nix::unistd::getuid().as_raw()),
        action: "keyward:RestoreBackup".into(),
        outcome: Outcome::Success,
        details: [
            ("backup_time", restore.manifest.created_at.to_string()),
            ("recovered_data_keys", report.recovered_data_keys.to_string()),
            ("lost_data_keys", report.lost_data_keys.to_string()),
            ("lost_rows", (restore.lost_rows + report.unreadable_values.len()).to_string()),
            ("lost_authorities", report.lost_authorities.len().to_string()),
        ]
        .into(),
        ..Entry::default()
    };
    let log = AuditLog::open(&restore.dir.join(audit::FOLDER), restore.audit_file_bytes, signed)?;
    log.record(Timestamp::now(), &entry).await?;
    log.close().await;
    Ok(())
}
