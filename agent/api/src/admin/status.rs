//! The agent at a glance.

use keyward_core::ca::Overview;
use keyward_core::call::{Call, Resource};
use keyward_core::secrets::Lag;
use keyward_core::status::Stored;
use keyward_core::{Error, Services};
use serde_json::{Map, Value, json};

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
    let conditions = status.conditions.iter().map(|condition| {
        json!({
            "Condition": condition.kind,
            "Level": condition.kind.level(),
            "Subject": condition.subject,
            "Message": condition.message,
            "Remedy": condition.kind.remedy(),
            "StopsService": condition.stops_service,
        })
    });
    let disks = status.disks.iter().map(|(folder, space)| json!({"Folder": folder, "FreeBytes": space.free, "TotalBytes": space.total}));
    let audit = object([
        ("Records", json!(status.audit_records)),
        (
            "UnsignedRecords",
            json!(status.stored.as_ref().map(|stored| stored.unsigned_audit_records)),
        ),
        ("Bytes", json!(status.audit_bytes)),
    ]);
    let mut shown = object([
        ("Version", json!(status.version)),
        ("Account", json!(status.account)),
        ("StartedAt", json!(Epoch(status.started_at))),
        ("Database", json!(status.database)),
        ("RunsScheduledJobs", json!(status.runs_scheduled_jobs)),
        ("Conditions", conditions.collect()),
        ("Devices", devices.collect()),
        ("Disks", disks.collect()),
        ("Audit", audit.into()),
    ]);
    shown.extend(status.stored.into_iter().flat_map(stored));
    Ok(shown.into())
}

fn stored(status: Stored) -> Map<String, Value> {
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
    object([
        ("CertificateAuthorities", status.certificate_authorities.iter().map(authority).collect()),
        ("Rotation", lag(status.rotation)),
        ("Replication", lag(status.replication)),
        ("DataKeysToRewrap", json!(status.data_keys_to_rewrap)),
        ("LastBackup", json!(status.last_backup.map(Epoch))),
        ("Counts", json!(counts)),
        ("Recovery", json!(recovery)),
    ])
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
    .into()
}

fn lag(lag: Lag) -> Value {
    json!({"Behind": lag.behind, "LagSeconds": lag.lag_seconds})
}

/// Leaves out the members that are not set.
fn object<const N: usize>(members: [(&str, Value); N]) -> Map<String, Value> {
    let set = members.into_iter().filter(|(_, value)| !value.is_null());
    set.map(|(name, value)| (name.to_owned(), value)).collect()
}
