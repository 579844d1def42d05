//! Vault's own health endpoints, which are public.

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use jiff::Timestamp;
use keyward_core::Services;
use serde_json::{Value, json};

use crate::response::with_content;

/// Clients switch features on by version, so this leads with the OpenBao that the agent follows.
const VERSION: &str = concat!("2.7.2+keyward.", env!("CARGO_PKG_VERSION"));

pub const PATHS: [&str; 4] =
    ["/v1/sys/health", "/v1/sys/seal-status", "/v1/sys/init", "/v1/sys/leader"];

/// `None` unless the request is for one of these. An agent that does not work shows as sealed.
pub async fn respond(services: &Services, request: &Parts) -> Option<Response<Bytes>> {
    let path = request.uri.path();
    if !matches!(request.method, Method::GET | Method::HEAD) || !PATHS.contains(&path) {
        return None;
    }
    let (works, now) = (async || services.health().await.is_good(), services.core.clock.now());
    let (status, body) = match path.rsplit('/').next() {
        Some("init") => (StatusCode::OK, json!({"initialized": true})),
        Some("leader") => (StatusCode::OK, json!({"ha_enabled": false})),
        Some("seal-status") => (StatusCode::OK, seal_status(works().await)),
        _ => {
            let works = works().await;
            (health_status(request.uri.query().unwrap_or(""), works), health(works, now))
        }
    };
    Some(with_content(status, "application/json", format!("{body}\n").into()))
}

fn seal_status(works: bool) -> Value {
    json!({
        "type": "keyward", "initialized": true, "sealed": !works, "t": 0, "n": 0, "progress": 0,
        "nonce": "", "migration": false, "recovery_seal": false, "storage_type": "sqlite",
        "version": VERSION, "cluster_name": "keyward", "cluster_id": "",
    })
}

fn health(works: bool, now: Timestamp) -> Value {
    json!({
        "initialized": true, "sealed": !works, "standby": false, "server_time_utc": now.as_second(),
        "replication_performance_mode": "disabled", "replication_dr_mode": "disabled",
        "version": VERSION, "cluster_name": "keyward", "cluster_id": "",
    })
}

/// The query may choose another status for either state.
fn health_status(query: &str, works: bool) -> StatusCode {
    let (name, usual) = match works {
        true => ("activecode", StatusCode::OK),
        false => ("sealedcode", StatusCode::SERVICE_UNAVAILABLE),
    };
    let mut given = keyward_base::query::raw_pairs(query).filter(|(given, _)| *given == name);
    let chosen = given.find_map(|(_, value)| value.parse::<StatusCode>().ok());
    chosen.filter(|status| status.as_u16() >= 200).unwrap_or(usual)
}
