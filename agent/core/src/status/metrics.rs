//! What `GET /metrics` reports.

use keyward_base::metrics::Exposition;

use super::Status;
use crate::call::Authorized;
use crate::{Error, Services};

impl Services {
    pub async fn metrics(&self, _: Authorized<'_>) -> Result<String, Error> {
        let mut metrics = Exposition::default();
        self.report_work(&mut metrics);
        report_state(&self.gather_status().await?, &mut metrics);
        self.federation.report_metrics(&mut metrics).await?;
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

fn report_state(status: &Status, metrics: &mut Exposition) {
    metrics
        .gauge("keyward_start_time_seconds", "When the agent was started or reloaded")
        .sample(&[("version", status.version)], status.started_at.as_second());
    let mut family = metrics.gauge("keyward_device_up", "1 if the device answers");
    for device in &status.devices {
        family.sample(&[("device", &device.name)], u8::from(device.fault.is_none()));
    }
    let authorities = || status.certificate_authorities.iter().filter(|ca| ca.is_in_use());
    let mut family =
        metrics.gauge("keyward_ca_expiry_timestamp_seconds", "When a CA's certificate ends");
    for (ca, time) in authorities().filter_map(|ca| Some((ca, ca.not_after?))) {
        family.sample(&[("ca", &ca.arn), ("name", &ca.name)], time.as_second());
    }
    let mut family = metrics
        .gauge("keyward_crl_expiry_timestamp_seconds", "The earliest nextUpdate of a CA's CRLs");
    for (ca, time) in authorities().filter_map(|ca| Some((ca, ca.crl_next_update?))) {
        family.sample(&[("ca", &ca.arn), ("name", &ca.name)], time.as_second());
    }
    let (rotation, replication) = (&status.rotation, &status.replication);
    for (name, help, value) in [
        (
            "keyward_leader",
            "1 on the agent that runs the scheduled jobs",
            status.runs_scheduled_jobs.into(),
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
            status.data_keys_to_rewrap,
        ),
        (
            "keyward_audit_records_unsigned",
            "Audit lines after the last checkpoint",
            status.audit.unsigned_records,
        ),
    ] {
        metrics.gauge(name, help).sample(&[], value);
    }
}
