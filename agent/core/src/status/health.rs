//! Finds the conditions that hold now, and from them whether this agent can serve.

use std::time::{Duration, Instant};

use keyward_base::finding::Level;
use keyward_base::sync::WaitQueue;
use keyward_store::StoreError;
use parking_lot::Mutex;

use super::DeviceStatus;
use super::conditions::{Condition, Kind};
use super::keys::KeyChecks;
use crate::{Error, Services};

/// Anonymous callers share one check in this time, so that they cannot keep the device busy.
const HEALTH_LIFETIME: Duration = Duration::from_millis(500);
const HEALTH_PATIENCE: Duration = Duration::from_secs(30);

/// How fresh the answers of the costly checks must be.
#[derive(Clone, Copy)]
pub(super) struct Freshness {
    keys: Duration,
    /// The rest between two readings of every page, as a multiple of the time that one takes.
    pages: Option<u32>,
}

impl Freshness {
    /// For what machines ask again and again. The pages are left to [`Services::watch`].
    pub const ROUTINE: Self = Self { keys: Duration::from_secs(10), pages: None };
    pub const FOR_OPERATOR: Self = Self { keys: Duration::ZERO, pages: Some(10) };
}

const PAGES_PATIENCE: Duration = Duration::from_secs(2);
const WATCH_INTERVAL: Duration = Duration::from_secs(10);
const WATCH_REST: u32 = 1000;

#[derive(Default)]
pub(crate) struct HealthCheck {
    latest: Mutex<Option<(Instant, Health)>>,
    checking: tokio::sync::Mutex<()>,
    waiting: WaitQueue<512>,
    keys: KeyChecks,
    /// Why the TLS listener has no certificate that a client would accept.
    tls_fault: Mutex<Option<String>>,
    watched_at: Mutex<Option<Instant>>,
    /// The warnings that the log has had.
    warned: Mutex<Vec<Kind>>,
}

/// The kinds of condition that keep this agent from serving.
#[derive(Clone, PartialEq, Eq)]
pub struct Health(pub Vec<Kind>);

impl Health {
    pub fn of(conditions: &[Condition]) -> Self {
        let stops =
            |kind: &Kind| conditions.iter().any(|found| found.kind == *kind && found.stops_service);
        Self(Kind::ALL.iter().copied().filter(stops).collect())
    }

    pub fn is_good(&self) -> bool {
        self.0.is_empty()
    }

    pub fn device_works(&self) -> bool {
        !self.0.iter().any(|kind| matches!(kind, Kind::DeviceFailing | Kind::KeyMissing))
    }

    pub fn store_works(&self) -> bool {
        use Kind::*;
        !self
            .0
            .iter()
            .any(|kind| matches!(kind, StoreFailing | DatabaseDamaged | DiskFull | AuditLogFailing))
    }
}

impl Services {
    pub async fn health(&self) -> Health {
        let turn = self.health.waiting.wait(HEALTH_PATIENCE, self.health.checking.lock()).await;
        let previous = match self.health.latest.lock().clone() {
            Some((time, health)) if turn.is_none() || time.elapsed() < HEALTH_LIFETIME => {
                return health;
            }
            None if turn.is_none() => return Health(vec![Kind::StoreFailing, Kind::DeviceFailing]),
            latest => latest.map(|(_, health)| health),
        };
        // Other devices do not decide it, and one that hangs must not delay it.
        let devices =
            [DeviceStatus::of(self.core.keys.devices().default_device().clone(), true).await];
        let conditions = self.conditions_of_service(&devices, Freshness::ROUTINE).await;
        let health = Health::of(&conditions);
        // The causes go to the log, once for each change, and not to the anonymous caller.
        if previous.as_ref() != Some(&health) {
            for Condition { subject, message, .. } in
                conditions.iter().filter(|found| found.stops_service)
            {
                tracing::error!("unhealthy: {subject}: {message}");
            }
        }
        *self.health.latest.lock() = Some((Instant::now(), health.clone()));
        health
    }

    pub fn set_tls_fault(&self, fault: Option<String>) {
        *self.health.tls_fault.lock() = fault;
    }

    /// Looks for damage, and warns of a disk or a clock before anybody asks.
    pub(crate) async fn watch(&self) -> Result<(), Error> {
        let last = *self.health.watched_at.lock();
        if last.is_some_and(|time| time.elapsed() < WATCH_INTERVAL) {
            return Ok(());
        }
        *self.health.watched_at.lock() = Some(Instant::now());
        let mut found = Condition::of_files(&self.core.data_dir);
        found.extend(self.clock_condition());
        let earlier = std::mem::replace(
            &mut *self.health.warned.lock(),
            found.iter().map(|found| found.kind).collect(),
        );
        for Condition { kind, subject, message, .. } in
            found.iter().filter(|found| !earlier.contains(&found.kind))
        {
            match kind.level() {
                Level::Fault => tracing::error!("{subject}: {message}; {}", kind.remedy()),
                _ => tracing::warn!("{subject}: {message}; {}", kind.remedy()),
            }
        }
        self.jobs.stop.run_until_cancelled(self.core.store.check_pages(WATCH_REST)).await;
        Ok(())
    }

    /// All but those of the stored CAs and recovery copies, which never stop the service.
    pub(super) async fn conditions_of_service(
        &self,
        devices: &[DeviceStatus],
        freshness: Freshness,
    ) -> Vec<Condition> {
        let core = &self.core;
        // This is what notices a lost file, so it comes before the look at the files.
        let log_health = core.audit.health();
        let mut found = Condition::of_files(&core.data_dir);
        if let Err(error) = log_health {
            let kind = if error.is_disk_full { Kind::DiskFull } else { Kind::AuditLogFailing };
            found.push(Condition::new(kind, "audit log", error).stopping_service(true));
        }
        found.extend(devices.iter().filter_map(DeviceStatus::condition));
        found.extend(
            self.stored_conditions(devices, freshness)
                .await
                .unwrap_or_else(|error| vec![Condition::of_store(&error)]),
        );
        let tls_fault = self.health.tls_fault.lock().clone();
        found.extend(tls_fault.map(|fault| {
            Condition::new(Kind::TlsCertificateMissing, "TLS listener", fault)
                .stopping_service(true)
        }));
        found.extend(self.clock_condition());
        let failures = self.jobs.failures.lock().clone();
        found.extend(failures.iter().map(|(name, cause)| {
            Condition::new(Kind::JobFailing, "jobs", format!("cannot {name}: {cause}"))
        }));
        found
    }

    async fn stored_conditions(
        &self,
        devices: &[DeviceStatus],
        freshness: Freshness,
    ) -> Result<Vec<Condition>, StoreError> {
        if let Some(rest) = freshness.pages {
            let _ = tokio::time::timeout(PAGES_PATIENCE, self.core.store.check_pages(rest)).await;
        }
        self.core.store.health().await?;
        self.health.keys.run(&self.core, devices, freshness.keys).await
    }

    fn clock_condition(&self) -> Option<Condition> {
        let doubt = self.core.clock_watch.doubt()?;
        let message = format!(
            "it has moved {} hours further than the agent's running time explains, so the \
             destruction of what that has made due waits for {:.1} more hours of running",
            doubt.gain.as_hours(),
            doubt.wait.as_secs_f64() / 3600.0
        );
        Some(Condition::new(Kind::ClockMoved, "clock", message))
    }
}
