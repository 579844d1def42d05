//! The agent at a glance, for `keyward status` and the metrics.

pub mod conditions;
mod health;
mod keys;
mod metrics;

use conditions::{Condition, Kind};
use health::Freshness;
pub use health::Health;
pub(crate) use health::HealthCheck;
use jiff::Timestamp;
use keyward_base::files::{self, DiskSpace};
use keyward_device::Device;
use keyward_store::{StoreError, Tx, audit};
pub(crate) use metrics::ExpiringCounts;

use crate::ca::Overview;
use crate::call::Authorized;
use crate::keys::envelope;
use crate::keys::envelope::NamedKey;
use crate::secrets::Lag;
use crate::{Error, Services, secrets};

pub struct Status {
    pub version: &'static str,
    pub account: String,
    pub started_at: Timestamp,
    pub database: String,
    pub runs_scheduled_jobs: bool,
    pub conditions: Vec<Condition>,
    pub devices: Vec<DeviceStatus>,
    /// By folder.
    pub disks: Vec<(&'static str, DiskSpace)>,
    pub audit_records: u64,
    pub audit_bytes: u64,
    /// `None` if the database cannot say, which is then one of the conditions.
    pub stored: Option<Stored>,
}

pub struct Stored {
    pub certificate_authorities: Vec<Overview>,
    pub rotation: Lag,
    pub replication: Lag,
    pub data_keys_to_rewrap: i64,
    pub unsigned_audit_records: i64,
    pub last_backup: Option<Timestamp>,
    /// These take a pass over an index each, so the metrics do without them.
    pub counts: Option<Counts>,
    pub recovery: Option<Recovery>,
}

pub struct DeviceStatus {
    pub name: String,
    pub is_default: bool,
    pub fault: Option<String>,
}

pub struct Counts {
    pub certificates: i64,
    pub secrets: i64,
    pub kv_secrets: i64,
    pub retained: i64,
    pub users: i64,
    pub data_keys: i64,
}

pub struct Recovery {
    pub fingerprint: String,
    pub data_keys: i64,
    pub data_keys_without_copy: i64,
    /// Why the last pass of copying fell short.
    pub failure: Option<String>,
}

impl DeviceStatus {
    async fn of(device: Device, is_default: bool) -> Self {
        let fault = device.health().await.err().map(|error| error.to_string());
        Self { name: device.name().to_owned(), is_default, fault }
    }

    fn condition(&self) -> Option<Condition> {
        let condition = Condition::new(
            Kind::DeviceFailing,
            format!("device {}", self.name),
            self.fault.as_ref()?,
        );
        Some(condition.stopping_service(self.is_default))
    }
}

impl Services {
    pub async fn status(&self, allowed: Authorized<'_>) -> Result<Status, Error> {
        allowed.call().trail.mark_diagnosis();
        Ok(self.gather_status(true).await)
    }

    async fn gather_status(&self, is_for_operator: bool) -> Status {
        let core = &self.core;
        let devices = self.check_devices().await;
        let freshness = if is_for_operator { Freshness::FOR_OPERATOR } else { Freshness::ROUTINE };
        let mut conditions = self.conditions_of_service(&devices, freshness).await;
        let (now, audit_records) = (core.clock.now(), core.audit.head().seq);
        let stored = self.read_stored(now, audit_records, is_for_operator).await;
        match &stored {
            Ok(stored) => {
                conditions.extend(
                    stored
                        .certificate_authorities
                        .iter()
                        .flat_map(|ca| Condition::of_authority(ca, now)),
                );
                conditions.extend(self.recovery_condition());
            }
            Err(_) if conditions.iter().any(|found| found.subject == "database") => {}
            Err(error) => conditions.push(Condition::of_store(error)),
        }
        let disks = [("data", &core.data_dir), ("audit", &core.audit.dir)];
        Status {
            version: env!("CARGO_PKG_VERSION"),
            account: core.account.clone(),
            started_at: self.started_at,
            database: core
                .store
                .shared()
                .map_or("SQLite".into(), |shared| shared.settings.to_string()),
            runs_scheduled_jobs: core.leadership.is_leading(),
            conditions,
            devices,
            disks: disks
                .iter()
                .filter_map(|(name, path)| Some((*name, files::disk_space(path).ok()?)))
                .collect(),
            audit_records,
            audit_bytes: audit::folder_bytes(&core.audit.dir),
            stored: stored.ok(),
        }
    }

    async fn check_devices(&self) -> Vec<DeviceStatus> {
        let (devices, mut checks) = (self.core.keys.devices(), tokio::task::JoinSet::new());
        for device in devices.iter() {
            checks.spawn(DeviceStatus::of(
                device.clone(),
                device.name() == devices.default_device().name(),
            ));
        }
        let mut devices = checks.join_all().await;
        devices.sort_by(|first, second| first.name.cmp(&second.name));
        devices
    }

    async fn read_stored(
        &self,
        now: Timestamp,
        audit_records: u64,
        has_counts: bool,
    ) -> Result<Stored, StoreError> {
        let (account, envelope) = (self.core.account.clone(), &self.core.envelope);
        let recovery_key =
            envelope.recovery_key().filter(|_| has_counts).map(|key| key.fingerprint.clone());
        let failure = envelope.copying_failure();
        let read = move |tx: &Tx<'_>| {
            let signed = crate::audit::checkpoints::latest(tx)?
                .map_or(0, |checkpoint| checkpoint.covers.seq + 1);
            let recovery = recovery_key.map(|fingerprint| {
                let (data_keys, data_keys_without_copy) =
                    envelope::recovery_coverage(tx, &fingerprint)?;
                Ok::<_, StoreError>(Recovery {
                    fingerprint,
                    data_keys,
                    data_keys_without_copy,
                    failure,
                })
            });
            Ok(Stored {
                certificate_authorities: Overview::all(tx, &account, now)?,
                rotation: secrets::rotation_lag(tx, now)?,
                replication: secrets::replication_lag(tx, now)?,
                data_keys_to_rewrap: NamedKey::all_to_rewrap(tx)?,
                unsigned_audit_records: audit_records.saturating_sub(signed).cast_signed(),
                last_backup: crate::backup::last_backup(tx)?,
                counts: has_counts.then(|| count(tx)).transpose()?,
                recovery: recovery.transpose()?,
            })
        };
        self.core.store.read(read).await
    }

    fn recovery_condition(&self) -> Option<Condition> {
        let failure = self.core.envelope.copying_failure()?;
        Some(Condition::new(
            Kind::RecoveryCopiesMissing,
            "recovery",
            format!("some data keys have no copy: {failure}"),
        ))
    }
}

fn count(tx: &Tx<'_>) -> Result<Counts, StoreError> {
    Ok(Counts {
        certificates: tx.count("SELECT count(*) FROM certificates", &[])?,
        secrets: tx.count("SELECT count(*) FROM secrets", &[])?,
        kv_secrets: tx.count("SELECT count(*) FROM kv_keys", &[])?,
        retained: tx.count("SELECT count(*) FROM bin_items", &[])?,
        users: tx.count("SELECT count(*) FROM users", &[])?,
        data_keys: tx.count("SELECT count(*) FROM data_keys", &[])?,
    })
}
