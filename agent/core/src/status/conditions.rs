//! Everything that can be wrong with an agent, each with its remedy.
//!
//! `/health`, `status`, `doctor` and the metrics all report from this list.

use std::path::Path;

use jiff::Timestamp;
use keyward_base::finding::Level;
use keyward_base::{clock, files, named_enum};
use keyward_store::StoreError;
use keyward_store::audit::{self, Loss};

use crate::ca::{Overview, Status};

/// A CA can issue nothing that outlives it, so it needs renewing well before its end.
const CA_NOTICE_DAYS: i64 = 90;
const LOW_DISK_BYTES: u64 = 256 << 20;
/// A disk is also low with less than a tenth free, unless that is more than this.
const AMPLE_DISK_BYTES: u64 = 10 << 30;
const FULL_DISK_BYTES: u64 = 256 << 10;

named_enum! {
    pub enum Kind {
        StoreFailing = "store_failing",
        DatabaseDamaged = "database_damaged",
        AuditLogFailing = "audit_log_failing",
        AuditLinesLost = "audit_lines_lost",
        DiskFull = "disk_full",
        DiskLow = "disk_low",
        DeviceFailing = "device_failing",
        KeyMissing = "key_missing",
        TlsCertificateMissing = "tls_certificate_missing",
        CaFailed = "ca_failed",
        CaExpired = "ca_expired",
        CaExpiring = "ca_expiring",
        CaPending = "ca_pending",
        CrlLapsed = "crl_lapsed",
        ClockMoved = "clock_moved",
        JobFailing = "job_failing",
        RecoveryCopiesMissing = "recovery_copies_missing",
    }
}

impl Kind {
    pub fn level(self) -> Level {
        match self {
            Self::AuditLinesLost
            | Self::DiskLow
            | Self::CaExpiring
            | Self::CaPending
            | Self::ClockMoved
            | Self::JobFailing
            | Self::RecoveryCopiesMissing => Level::Warning,
            Self::StoreFailing
            | Self::DatabaseDamaged
            | Self::AuditLogFailing
            | Self::DiskFull
            | Self::DeviceFailing
            | Self::KeyMissing
            | Self::TlsCertificateMissing
            | Self::CaFailed
            | Self::CaExpired
            | Self::CrlLapsed => Level::Fault,
        }
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Self::StoreFailing => {
                "check the database's disk or server; the agent goes on by itself once that works"
            }
            Self::DatabaseDamaged => {
                "stop the agent, move the data directory aside, and run `keyward restore` on a \
                 backup, or on that directory with --accept-loss"
            }
            Self::AuditLogFailing => {
                "mend its disk, and put its folder back if you have it; then reload or start the agent"
            }
            Self::AuditLinesLost => {
                "find out why, keep any copy of the lines, and run `keyward audit accept-loss`"
            }
            Self::DiskFull | Self::DiskLow => {
                "make room; to shrink the audit log, set or lower audit.max_bytes and reload the agent"
            }
            Self::DeviceFailing => "connect the device; `keyward doctor` checks it and its PIN",
            Self::KeyMissing => {
                "put the key back in its device, or stop the agent, move the data directory aside, \
                 and run `keyward restore --recovery-key` on it"
            }
            Self::TlsCertificateMissing => {
                "mend the CA or the files that [listen.tls] names; the agent keeps trying"
            }
            Self::CaFailed => {
                "restore again with its device connected, or move to a new CA and delete this one"
            }
            Self::CaExpired | Self::CaExpiring => {
                "issue it a new certificate from its CSR and import that, or move to a new CA"
            }
            Self::CaPending => "import one, or delete the CA",
            Self::CrlLapsed => "start the agent, with the CA's device connected",
            Self::ClockMoved => {
                "if the time is wrong, correct it; if the agent was only stopped, do nothing"
            }
            Self::JobFailing => "mend the cause; the agent keeps trying",
            Self::RecoveryCopiesMissing => "start or reload the agent, and watch `keyward status`",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Condition {
    pub kind: Kind,
    pub subject: String,
    pub message: String,
    /// The agent as a whole cannot serve, so `/health` fails.
    pub stops_service: bool,
}

impl Condition {
    pub fn new(kind: Kind, subject: impl ToString, message: impl ToString) -> Self {
        Self {
            kind,
            subject: subject.to_string(),
            message: message.to_string(),
            stops_service: false,
        }
    }

    pub fn stopping_service(self, stops_service: bool) -> Self {
        Self { stops_service, ..self }
    }

    pub fn of_store(error: &StoreError) -> Self {
        let kind = match error {
            StoreError::Damaged(_) => Kind::DatabaseDamaged,
            StoreError::Full => Kind::DiskFull,
            _ => Kind::StoreFailing,
        };
        Self::new(kind, "database", error).stopping_service(true)
    }

    /// Those that the data directory shows, whether or not an agent is running.
    pub fn of_files(data_dir: &Path) -> Vec<Self> {
        let log = data_dir.join(audit::FOLDER);
        let mut found = Vec::from_iter(Self::of_disk("disk", data_dir));
        if log.canonicalize().is_ok_and(|log| !files::is_on_same_disk(&log, data_dir)) {
            found.extend(Self::of_disk("audit log's disk", &log));
        }
        found.extend(
            Loss::read(&log).map(|loss| Self::new(Kind::AuditLinesLost, "audit log", loss.cause)),
        );
        found
    }

    pub fn of_authority(ca: &Overview, now: Timestamp) -> Vec<Self> {
        let condition = |kind, message: String| Self::new(kind, format!("CA {}", ca.name), message);
        let (start, end) = match (ca.status, ca.not_before.zip(ca.not_after)) {
            (Status::Deleted, _) => return Vec::new(),
            (Status::Failed, _) => {
                return vec![condition(
                    Kind::CaFailed,
                    "no device had its key at a restore".into(),
                )];
            }
            (_, None) => {
                return vec![condition(Kind::CaPending, "it has no certificate yet".into())];
            }
            (_, Some((_, end))) if end < now => {
                return vec![condition(Kind::CaExpired, format!("it expired at {end}"))];
            }
            (_, Some(validity)) => validity,
        };
        let notice = clock::days(CA_NOTICE_DAYS).min(end.duration_since(start) / 3);
        let expiring = (end.duration_since(now) < notice)
            .then(|| condition(Kind::CaExpiring, format!("it expires at {end}")));
        let lapsed = ca.crl_next_update.filter(|time| *time < now);
        expiring
            .into_iter()
            .chain(
                lapsed
                    .map(|time| condition(Kind::CrlLapsed, format!("its CRL lapsed at {time:.0}"))),
            )
            .collect()
    }

    fn of_disk(subject: &str, path: &Path) -> Option<Self> {
        let files::DiskSpace { free, total } = files::disk_space(path).ok()?;
        let message = format!("{} of {} MiB are free", free >> 20, total >> 20);
        if free < FULL_DISK_BYTES {
            return Some(
                Self::new(Kind::DiskFull, subject, format!("it is full: {message}"))
                    .stopping_service(true),
            );
        }
        (free < (total / 10).clamp(LOW_DISK_BYTES, AMPLE_DISK_BYTES))
            .then(|| Self::new(Kind::DiskLow, subject, message))
    }
}
