//! The agent at a glance, for `keyward status` and the metrics.

mod health;
mod metrics;

pub use health::Health;
pub(crate) use health::HealthCheck;
use jiff::Timestamp;
use keyward_store::{StoreError, Tx};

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
    pub devices: Vec<DeviceStatus>,
    pub certificate_authorities: Vec<Overview>,
    pub rotation: Lag,
    pub replication: Lag,
    pub data_keys_to_rewrap: i64,
    pub audit: AuditStatus,
    /// These take a pass over an index each, so the metrics do without them.
    pub counts: Option<Counts>,
    pub recovery: Option<Recovery>,
}

pub struct DeviceStatus {
    pub name: String,
    pub is_default: bool,
    pub fault: Option<String>,
}

pub struct AuditStatus {
    pub records: u64,
    pub unsigned_records: i64,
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

impl Services {
    pub async fn status(&self, _: Authorized<'_>) -> Result<Status, Error> {
        Ok(Status {
            counts: Some(self.core.store.read(count).await?),
            recovery: self.recovery().await?,
            ..self.gather_status().await?
        })
    }

    async fn gather_status(&self) -> Result<Status, Error> {
        let (devices, mut checks) = (self.core.keys.devices(), tokio::task::JoinSet::new());
        for device in devices.iter() {
            let (device, is_default) =
                (device.clone(), device.name() == devices.default_device().name());
            checks.spawn(async move {
                DeviceStatus {
                    name: device.name().to_owned(),
                    is_default,
                    fault: device.health().await.err().map(|error| error.to_string()),
                }
            });
        }
        let mut devices = checks.join_all().await;
        devices.sort_by(|first, second| first.name.cmp(&second.name));

        let (account, now, started_at) =
            (self.core.account.clone(), self.core.clock.now(), self.started_at);
        let (records, runs_scheduled_jobs) =
            (self.core.audit.head().seq, self.core.leadership.is_leading());
        let database =
            self.core.store.shared().map_or("SQLite".into(), |shared| shared.settings.to_string());
        self.core
            .store
            .read(move |tx| {
                let signed = crate::audit::checkpoints::latest(tx)?
                    .map_or(0, |checkpoint| checkpoint.covers.seq + 1);
                Ok(Status {
                    version: env!("CARGO_PKG_VERSION"),
                    started_at,
                    database,
                    runs_scheduled_jobs,
                    devices,
                    certificate_authorities: Overview::all(tx, &account, now)?,
                    rotation: secrets::rotation_lag(tx, now)?,
                    replication: secrets::replication_lag(tx, now)?,
                    data_keys_to_rewrap: NamedKey::all_to_rewrap(tx)?,
                    audit: AuditStatus {
                        records,
                        unsigned_records: records.saturating_sub(signed).cast_signed(),
                    },
                    counts: None,
                    recovery: None,
                    account,
                })
            })
            .await
    }

    async fn recovery(&self) -> Result<Option<Recovery>, StoreError> {
        let Some(key) = self.core.envelope.recovery_key() else { return Ok(None) };
        let (fingerprint, failure) =
            (key.fingerprint.clone(), self.core.envelope.copying_failure());
        self.core
            .store
            .read(move |tx| {
                let (data_keys, data_keys_without_copy) =
                    envelope::recovery_coverage(tx, &fingerprint)?;
                Ok(Some(Recovery { fingerprint, data_keys, data_keys_without_copy, failure }))
            })
            .await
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
