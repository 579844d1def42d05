//! The agent at a glance.

use keyward_core::ca::Overview;
use keyward_core::call::{Call, Resource};
use keyward_core::secrets::Lag;
use keyward_core::{Error, Services};
use serde_json::{Value, json};

use crate::aws::members::{Empty, Epoch};

pub async fn status(services: &Services, call: &Call, _: Empty) -> Result<Value, Error> {
    let status = services.status(call.authorize(Resource::any()).await?).await?;
    let devices = status.devices.iter().map(|device| {
        object([
            ("Name", json!(device.name)),
            ("IsDefault", json!(device.is_default)),
            ("Fault", json!(device.fault)),
        ])
    });
    let audit =
        json!({"Records": status.audit.records, "UnsignedRecords": status.audit.unsigned_records});
    let counts = status.counts.map(|counts| {
        json!({
            "Certificates": counts.certificates,
            "Secrets": counts.secrets,
            "KvSecrets": counts.kv_secrets,
            "Retained": counts.retained,
            "Users": counts.users,
            "DataKeys": counts.data_keys,
        })
    });
    let recovery = status.recovery.map(|recovery| {
        object([
            ("Fingerprint", json!(recovery.fingerprint)),
            ("DataKeys", json!(recovery.data_keys)),
            ("DataKeysWithoutCopy", json!(recovery.data_keys_without_copy)),
            ("Failure", json!(recovery.failure)),
        ])
    });
    Ok(object([
        ("Version", json!(status.version)),
        ("Account", json!(status.account)),
        ("StartedAt", json!(Epoch(status.started_at))),
        ("Database", json!(status.database)),
        ("RunsScheduledJobs", json!(status.runs_scheduled_jobs)),
        ("Devices", devices.collect()),
        ("CertificateAuthorities", status.certificate_authorities.iter().map(authority).collect()),
        ("Rotation", lag(status.rotation)),
        ("Replication", lag(status.replication)),
        ("DataKeysToRewrap", json!(status.data_keys_to_rewrap)),
        ("Audit", audit),
        ("Counts", json!(counts)),
        ("Recovery", json!(recovery)),
    ]))
}

pub fn authority(ca: &Overview) -> Value {
    object([
        ("Arn", json!(ca.arn)),
        ("Name", json!(ca.name)),
        ("Status", json!(ca.status)),
        ("Device", json!(ca.device)),
        ("NotBefore", json!(ca.not_before.map(Epoch))),
        ("NotAfter", json!(ca.not_after.map(Epoch))),
        ("CrlNextUpdate", json!(ca.crl_next_update.map(Epoch))),
    ])
}

fn lag(lag: Lag) -> Value {
    json!({"Behind": lag.behind, "LagSeconds": lag.lag_seconds})
}

/// Leaves out the members that are not set.
fn object<const N: usize>(members: [(&str, Value); N]) -> Value {
    members.into_iter().filter(|(_, value)| !value.is_null()).collect()
}
