//! Whether the store and the default device work, for callers that nobody knows.

use std::time::{Duration, Instant};

use keyward_base::sync::WaitQueue;
use parking_lot::Mutex;

use crate::Services;

/// Anonymous callers share one check in this time, so that they cannot keep the device busy.
const HEALTH_LIFETIME: Duration = Duration::from_millis(500);
const HEALTH_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct HealthCheck {
    latest: Mutex<Option<(Instant, Health)>>,
    checking: tokio::sync::Mutex<()>,
    waiting: WaitQueue<512>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Health {
    pub store: bool,
    pub device: bool,
}

impl Health {
    pub fn is_good(self) -> bool {
        self.store && self.device
    }
}

impl Services {
    pub async fn health(&self) -> Health {
        let turn = self.health.waiting.wait(HEALTH_PATIENCE, self.health.checking.lock()).await;
        let latest = *self.health.latest.lock();
        let previous = latest.map(|(_, health)| health);
        if turn.is_none() || latest.is_some_and(|(time, _)| time.elapsed() < HEALTH_LIFETIME) {
            return previous.unwrap_or_default();
        }
        let health = self.check_health(previous).await;
        *self.health.latest.lock() = Some((Instant::now(), health));
        health
    }

    /// The causes go to the log, once for each change, and not to the anonymous caller.
    async fn check_health(&self, previous: Option<Health>) -> Health {
        let core = &self.core;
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
