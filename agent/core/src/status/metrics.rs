//! What `GET /metrics` reports.

use std::time::{Duration, Instant};

use keyward_base::metrics::Exposition;
use keyward_store::{StoreError, Tx};
use parking_lot::Mutex;

use super::conditions::Kind;
use super::{Health, Status, Stored};
use crate::ca::{self, expiry};
use crate::call::Authorized;
use crate::{Error, Services};

/// Counts that took longer than this are kept for a hundred times as long as they took.
const QUICK: Duration = Duration::from_millis(100);

/// The samples of certificates that are about to expire, and until when they will do.
#[derive(Default)]
pub(crate) struct ExpiringCounts(Mutex<Option<(Instant, String)>>);

impl Services {
    pub async fn metrics(&self, allowed: Authorized<'_>) -> Result<String, Error> {
        allowed.call().trail.mark_diagnosis();
        let (mut metrics, status) = (Exposition::default(), self.gather_status(false).await);
        self.report_work(&mut metrics);
        report_agent(&status, &mut metrics);
        if let Some(stored) = &status.stored {
            report_stored(stored, &mut metrics);
            // The next scrape has the database's fault among its conditions.
            match self.expiring_certificates(stored).await {
                Ok(samples) => metrics.0 += &samples,
                Err(error) => {
                    tracing::error!("cannot count expiring certificates: {}", error.reason())
                }
            }
        }
        Ok(metrics.0)
    }

    async fn expiring_certificates(&self, stored: &Stored) -> Result<String, Error> {
        let started = Instant::now();
        if let Some((_, samples)) =
            self.expiring.0.lock().as_ref().filter(|(until, _)| started < *until)
        {
            return Ok(samples.clone());
        }
        let (now, ids) =
            (self.core.clock.now(), Vec::from_iter(listed(stored).map(|ca| ca.id.clone())));
        let count = move |tx: &Tx<'_>| {
            ids.iter()
                .map(|id| expiry::count_expiring(tx, id, now))
                .collect::<Result<Vec<_>, StoreError>>()
        };
        let (counts, mut metrics) = (self.core.store.read(count).await?, Exposition::default());
        let help = "Certificates near their end that are neither revoked nor replaced";
        let mut family = metrics.gauge("keyward_ca_certificates_expiring", help);
        for (ca, count) in listed(stored).zip(counts) {
            family.sample(&[("ca", &ca.arn), ("name", &ca.name)], count);
        }
        self.federation.report_metrics(&mut metrics).await?;
        let took = started.elapsed();
        *self.expiring.0.lock() = (took > QUICK).then(|| (started + took * 100, metrics.0.clone()));
        Ok(metrics.0)
    }

    fn report_work(&self, metrics: &mut Exposition) {
        let (core, requests) = (&self.core, self.core.requests.snapshot());
        let mut family =
            metrics.counter("keyward_requests_total", "Requests, and the agent's own audited work");
        for (action, outcome, histogram) in &requests {
            family.sample(&[("action", action), ("outcome", outcome)], histogram.count);
        }
        let mut family = metrics.histogram(
            "keyward_request_duration_seconds",
            "From a request's head to its audit record",
        );
        for (action, outcome, histogram) in &requests {
            family.distribution(&[("action", action), ("outcome", outcome)], histogram);
        }
        let mut family = metrics.histogram(
            "keyward_device_call_duration_seconds",
            "Device calls, with their time in the queue",
        );
        for device in core.keys.devices().iter() {
            for (call, outcome, histogram) in device.timings().snapshot() {
                family.distribution(
                    &[("device", device.name()), ("call", &call), ("outcome", outcome)],
                    &histogram,
                );
            }
        }
        let mut family = metrics.gauge("keyward_queue_length", "Work that is waiting");
        family.sample(&[("queue", "store")], core.store.queued());
        family.sample(&[("queue", "audit")], core.audit.queued());
        for device in core.keys.devices().iter() {
            family.sample(&[("queue", "device"), ("device", device.name())], device.queued());
        }
    }
}

/// A CA that has lost its key still has certificates and a CRL in use, which will end.
fn listed(stored: &Stored) -> impl Iterator<Item = &ca::Overview> {
    stored.certificate_authorities.iter().filter(|ca| ca.status != ca::Status::Deleted)
}

fn report_agent(status: &Status, metrics: &mut Exposition) {
    metrics
        .gauge("keyward_start_time_seconds", "When the agent was started or reloaded")
        .sample(&[("version", status.version)], status.started_at.as_second());
    let mut family = metrics.gauge("keyward_conditions", "What `keyward status` reports as wrong");
    for kind in Kind::ALL {
        let count = status.conditions.iter().filter(|found| found.kind == *kind).count();
        family.sample(&[("condition", kind.name()), ("level", kind.level().name())], count);
    }
    let mut family =
        metrics.gauge("keyward_disk_free_bytes", "What can still be written to the folder's disk");
    status.disks.iter().for_each(|(name, space)| family.sample(&[("folder", name)], space.free));
    let mut family = metrics.gauge("keyward_disk_size_bytes", "The size of the folder's disk");
    status.disks.iter().for_each(|(name, space)| family.sample(&[("folder", name)], space.total));
    for (name, help, value) in [
        (
            "keyward_healthy",
            "1 if this agent can serve",
            Health::of(&status.conditions).is_good().into(),
        ),
        (
            "keyward_leader",
            "1 on the agent that runs the scheduled jobs",
            status.runs_scheduled_jobs.into(),
        ),
        ("keyward_audit_log_bytes", "The size of the audit log's files", status.audit_bytes),
    ] {
        metrics.gauge(name, help).sample(&[], value);
    }
    let mut family = metrics.gauge("keyward_device_up", "1 if the device answers");
    for device in &status.devices {
        family.sample(&[("device", &device.name)], u8::from(device.fault.is_none()));
    }
}

fn report_stored(stored: &Stored, metrics: &mut Exposition) {
    let mut family =
        metrics.gauge("keyward_ca_expiry_timestamp_seconds", "When a CA's certificate ends");
    for (ca, time) in listed(stored).filter_map(|ca| Some((ca, ca.not_after?))) {
        family.sample(&[("ca", &ca.arn), ("name", &ca.name)], time.as_second());
    }
    let mut family = metrics
        .gauge("keyward_crl_expiry_timestamp_seconds", "The earliest nextUpdate of a CA's CRLs");
    for (ca, time) in listed(stored).filter_map(|ca| Some((ca, ca.crl_next_update?))) {
        family.sample(&[("ca", &ca.arn), ("name", &ca.name)], time.as_second());
    }
    let (rotation, replication) = (&stored.rotation, &stored.replication);
    for (name, help, value) in [
        (
            "keyward_last_backup_timestamp_seconds",
            "When the last backup was made, or 0",
            stored.last_backup.map_or(0, |time| time.as_second()),
        ),
        ("keyward_rotations_overdue", "Secrets whose rotation window has passed", rotation.behind),
        (
            "keyward_rotation_lag_seconds",
            "How long ago the oldest of those windows ended",
            rotation.lag_seconds,
        ),
        ("keyward_replicas_behind", "Replicas that lack a change", replication.behind),
        (
            "keyward_replication_lag_seconds",
            "The age of the oldest such change",
            replication.lag_seconds,
        ),
        (
            "keyward_data_keys_to_rewrap",
            "What remains of wrapping-key rotations",
            stored.data_keys_to_rewrap,
        ),
        (
            "keyward_audit_records_unsigned",
            "Audit lines after the last checkpoint",
            stored.unsigned_audit_records,
        ),
    ] {
        metrics.gauge(name, help).sample(&[], value);
    }
}
