//! What anyone may fetch: health, CRLs and CA certificates.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use keyward_base::sync::WaitingRoom;
use parking_lot::Mutex;
use serde_json::json;

use crate::aws::ApiError;
use crate::services::Services;
use crate::services::vault_kv::status;

/// Anonymous callers share one check in this time, so that they cannot keep the device busy.
const HEALTH_LIFETIME: Duration = Duration::from_millis(500);
const HEALTH_PATIENCE: Duration = Duration::from_secs(30);

pub struct PublicRoutes {
    services: Arc<Services>,
    health: Mutex<Option<(Instant, Health)>>,
    checking: tokio::sync::Mutex<()>,
    waiting: WaitingRoom<512>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Health {
    store: bool,
    device: bool,
}

impl PublicRoutes {
    pub fn new(services: Arc<Services>) -> Self {
        Self {
            services,
            health: Mutex::default(),
            checking: Default::default(),
            waiting: WaitingRoom::default(),
        }
    }

    /// `None` if the request is for something else.
    pub async fn respond(&self, request: &Parts) -> Option<Response<Bytes>> {
        if request.method != Method::GET && request.method != Method::HEAD {
            return None;
        }
        let path = request.uri.path();
        if path == "/health" {
            return Some(self.health().await);
        }
        let (folder, file) = path.rsplit_once('/').filter(|_| !path.starts_with("/v1/"))?;
        let ca = &self.services.private_ca;
        let found = match (folder, file.rsplit_once('.')?) {
            // In any folder, since a CA may have a custom path, or have had one.
            (_, (id, "crl")) => {
                ca.public_crl(id).await.map(|crl| crl.map(|der| ("application/pkix-crl", der)))
            }
            ("/ca", (id, "cer")) => ca.public_chain(id).await.map(|chain| {
                chain.map(|chain| {
                    ("application/pkix-cert", chain.certificate().as_der().to_vec().into())
                })
            }),
            ("/ca", (id, "pem")) => ca.public_chain(id).await.map(|chain| {
                chain.map(|chain| ("application/pem-certificate-chain", chain.to_pem().into()))
            }),
            _ => return None,
        };
        Some(match found {
            Ok(Some((media_type, content))) => response(StatusCode::OK, media_type, content),
            Ok(None) => plain_text(StatusCode::NOT_FOUND, "not found"),
            Err(ApiError { status, message, .. }) => plain_text(status, &message),
        })
    }

    /// `None` unless the request is for one of Vault's health endpoints.
    pub async fn vault_status(&self, request: &Parts) -> Option<Response<Bytes>> {
        let uri = &request.uri;
        if !matches!(request.method, Method::GET | Method::HEAD)
            || !status::PATHS.contains(&uri.path())
        {
            return None;
        }
        let (health, now) = (self.latest_health().await, self.services.core.clock.now());
        let (status, body) =
            status::report(uri.path(), uri.query(), health.store && health.device, now);
        Some(response(status, "application/json", format!("{body}\n").into()))
    }

    async fn latest_health(&self) -> Health {
        let turn = self.waiting.wait(HEALTH_PATIENCE, self.checking.lock()).await;
        let latest = *self.health.lock();
        let previous = latest.map(|(_, health)| health);
        if turn.is_none() || latest.is_some_and(|(time, _)| time.elapsed() < HEALTH_LIFETIME) {
            return previous.unwrap_or_default();
        }
        let health = self.check_health(previous).await;
        *self.health.lock() = Some((Instant::now(), health));
        health
    }

    async fn health(&self) -> Response<Bytes> {
        let health = self.latest_health().await;
        let word = |works| if works { "ok" } else { "failing" };
        let works = health.store && health.device;
        let body = json!({"status": word(works), "store": word(health.store), "device": word(health.device)});
        response(
            if works { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
            "application/json",
            format!("{body}\n").into(),
        )
    }

    /// The causes go to the log, once for each change, and not to the anonymous caller.
    async fn check_health(&self, previous: Option<Health>) -> Health {
        let core = &self.services.core;
        let (store, device) =
            tokio::join!(core.store.health(), core.keys.devices().default_device().health());
        let health = Health { store: store.is_ok(), device: device.is_ok() };
        if previous != Some(health) {
            let causes = [
                store.err().map(|error| error.to_string()),
                device.err().map(|error| error.to_string()),
            ];
            causes.into_iter().flatten().for_each(|cause| tracing::error!("unhealthy: {cause}"));
        }
        health
    }
}

pub fn plain_text(status: StatusCode, line: &str) -> Response<Bytes> {
    response(status, "text/plain; charset=utf-8", format!("{line}\n").into())
}

pub fn response(status: StatusCode, media_type: &'static str, content: Bytes) -> Response<Bytes> {
    let mut response = Response::new(content);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    // A cache in between must not hide a revocation.
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    response
}
