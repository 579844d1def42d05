//! Vault's own health endpoints, which are public.

use hyper::StatusCode;
use jiff::Timestamp;
use serde_json::{Value, json};

/// Clients switch features on by version, so this leads with the OpenBao that the agent follows.
const VERSION: &str = concat!("2.7.2+keyward.", env!("CARGO_PKG_VERSION"));

pub const PATHS: [&str; 4] =
    ["/v1/sys/health", "/v1/sys/seal-status", "/v1/sys/init", "/v1/sys/leader"];

/// An agent whose device or database does not work shows as sealed.
pub fn report(path: &str, query: Option<&str>, works: bool, now: Timestamp) -> (StatusCode, Value) {
    let chosen = |name: &str| {
        keyward_base::query::raw_pairs(query?)
            .filter(|(given, _)| *given == name)
            .find_map(|(_, value)| value.parse().ok())
            .filter(|status: &StatusCode| status.as_u16() >= 200)
    };
    let body = match path.rsplit('/').next() {
        Some("init") => json!({"initialized": true}),
        Some("leader") => json!({"ha_enabled": false}),
        Some("seal-status") => json!({
            "type": "keyward", "initialized": true, "sealed": !works, "t": 0, "n": 0, "progress": 0, "nonce": "", "migration": false,
            "recovery_seal": false, "storage_type": "sqlite", "version": VERSION, "cluster_name": "keyward", "cluster_id": "",
        }),
        _ => {
            let status = if works {
                chosen("activecode").unwrap_or(StatusCode::OK)
            } else {
                chosen("sealedcode").unwrap_or(StatusCode::SERVICE_UNAVAILABLE)
            };
            return (
                status,
                json!({
                    "initialized": true, "sealed": !works, "standby": false, "server_time_utc": now.as_second(), "version": VERSION,
                    "replication_performance_mode": "disabled", "replication_dr_mode": "disabled", "cluster_name": "keyward", "cluster_id": "",
                }),
            );
        }
    };
    (StatusCode::OK, body)
}
