//! Audit reports: one record for every certificate that a CA has issued.

use std::io;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyward_base::text::{printable, printable_json};
use keyward_base::{files, named_enum, random};
use keyward_store::Tx;
use serde::{Serialize, Serializer};
use tokio::sync::Notify;

use super::queries::certificates;
use super::queries::certificates::{Position, Recorded};
use super::queries::reports::Report;
use super::{Authorities, Authority, OnCa, buckets};
use crate::jobs::POLL_INTERVAL;
use crate::{Error, ErrorKind};

/// How long a request waits, so that all but very large reports are ready when it returns.
const PATIENCE: Duration = Duration::from_secs(3);
const RECORDS_PER_READ: u32 = 1000;
const FIELDS: [&str; 11] = [
    "awsAccountId",
    "requestedByServicePrincipal",
    "certificateArn",
    "serial",
    "subject",
    "notBefore",
    "notAfter",
    "issuedAt",
    "revokedAt",
    "revocationReason",
    "templateArn",
];

named_enum! {
    pub enum ReportFormat {
        Json = "JSON",
        Csv = "CSV",
    }
}

named_enum! {
    pub enum ReportStatus {
        Creating = "CREATING",
        Success = "SUCCESS",
        Failed = "FAILED",
    }
}

#[derive(Default)]
pub struct Reports {
    pub requested: Arc<Notify>,
    finished: Notify,
}

impl Authorities {
    pub async fn create_report(
        &self,
        ca: OnCa<'_>,
        bucket: String,
        format: ReportFormat,
    ) -> Result<Report, Error> {
        buckets::check_name(&bucket)?;
        let report = Report {
            id: random::uuid(),
            authority_id: ca.id.clone(),
            bucket,
            format,
            status: ReportStatus::Creating,
            created_at: ca.call().now,
        };
        ca.call().trail.note("report", format!("{}/{}", report.bucket, report.object_key()));
        let created = report.clone();
        self.change(&ca, move |tx, authority| {
            authority.require_serving(report.created_at, "create an audit report")?;
            if Report::unwritten(tx)?.iter().any(|other| other.authority_id == authority.id) {
                return Err(Error::new(
                    ErrorKind::InProgress,
                    "another audit report of this CA is still being written",
                ));
            }
            Ok(report.insert(tx)?)
        })
        .await?;
        self.reports.requested.notify_one();
        let _ = tokio::time::timeout(PATIENCE, self.until_written(&created.id)).await;
        Ok(created)
    }

    async fn until_written(&self, id: &str) {
        loop {
            let finished = self.reports.finished.notified();
            let unwritten = self.core.store.read(Report::unwritten).await.unwrap_or_default();
            if unwritten.iter().all(|report| report.id != id) {
                return;
            }
            let _ = tokio::time::timeout(POLL_INTERVAL, finished).await;
        }
    }

    pub async fn report(&self, ca: OnCa<'_>, id: String) -> Result<Report, Error> {
        let authority_id = ca.id.clone();
        let found = self.core.store.read(move |tx| Report::find(tx, &authority_id, &id)).await?;
        found.ok_or_else(|| {
            Error::not_found("this certificate authority has no audit report with that id")
        })
    }

    /// Writes the reports that have been asked for, those that a crash interrupted included.
    pub(crate) async fn write_reports(&self) -> Result<(), Error> {
        for report in self.core.store.read(Report::unwritten).await? {
            let written = self.write_report(report.clone()).await;
            if let Err(error) = &written {
                tracing::error!(
                    report = report.id,
                    "cannot write the audit report: {}",
                    printable(error.reason())
                );
            }
            let status = if written.is_ok() { ReportStatus::Success } else { ReportStatus::Failed };
            self.core.store.write(move |tx| report.set_status(tx, status)).await?;
            self.reports.finished.notify_waiters();
        }
        Ok(())
    }

    /// Streams one snapshot to the file, a page at a time.
    async fn write_report(&self, report: Report) -> Result<(), Error> {
        let id = report.authority_id.clone();
        let authority = self.core.store.read(move |tx| Authority::find(tx, &id)).await?;
        let arn = self.arn(&authority.ok_or_else(|| Error::not_found("the CA has been removed"))?);
        let (account, buckets) = (self.core.account.clone(), self.buckets.clone());
        let write = move |tx: &Tx<'_>| {
            let mut file =
                buckets.create(&report.bucket, &report.object_key(), files::PRIVATE_FILE)?;
            let rows =
                records(tx, &report.authority_id).map(|record| Ok(row(&account, &arn, &record?)));
            match report.format {
                ReportFormat::Json => write_json(&mut file, rows)?,
                ReportFormat::Csv => write_csv(&mut file, rows)?,
            }
            file.commit()
        };
        self.core.store.read(move |tx| write(tx).map_err(Error::internal)).await
    }
}

type Row = [Option<String>; FIELDS.len()];

impl Report {
    /// Its file's path inside the bucket.
    pub fn object_key(&self) -> String {
        let extension = self.format.name().to_lowercase();
        format!("audit-report/{}/{}.{extension}", self.authority_id, self.id)
    }
}

fn records<'a>(
    tx: &'a Tx<'_>,
    authority_id: &'a str,
) -> impl Iterator<Item = io::Result<Recorded>> + 'a {
    let (mut page, mut after) = (Vec::new().into_iter(), Position::default());
    std::iter::from_fn(move || {
        if page.len() == 0 {
            page = match certificates::page(tx, authority_id, &after, RECORDS_PER_READ) {
                Ok(records) => records.into_iter(),
                Err(error) => return Some(Err(io::Error::other(error))),
            };
        }
        page.next().inspect(|record: &Recorded| after = record.position()).map(Ok)
    })
}

/// The subject is the only text of a caller's, and it starts with an attribute type, so no cell
/// can be taken for a spreadsheet formula.
fn row(account: &str, authority_arn: &str, record: &Recorded) -> Row {
    let time = |time: Timestamp| time.strftime("%Y-%m-%dT%H:%M:%S+0000").to_string();
    [
        Some(account.to_owned()),
        None,
        Some(format!("{authority_arn}/certificate/{}", record.serial)),
        Some(record.serial.with_colons()),
        Some(record.subject.clone()),
        Some(time(record.validity.not_before)),
        Some(time(record.validity.not_after)),
        Some(time(record.issued_at)),
        record.revocation.map(|revocation| time(revocation.at)),
        record.revocation.map(|revocation| revocation.reason.to_string()),
        Some(record.template.arn()),
    ]
}

fn write_json(
    file: &mut impl Write,
    rows: impl Iterator<Item = io::Result<Row>>,
) -> io::Result<()> {
    struct Object(Row);
    impl Serialize for Object {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(FIELDS.iter().zip(&self.0).filter(|(_, value)| value.is_some()))
        }
    }
    file.write_all(b"[")?;
    for (index, row) in rows.enumerate() {
        file.write_all(if index == 0 { b"\n" } else { b",\n" })?;
        file.write_all(printable_json(serde_json::to_string(&Object(row?))?).as_bytes())?;
    }
    file.write_all(b"\n]\n")
}

fn write_csv(file: &mut impl Write, rows: impl Iterator<Item = io::Result<Row>>) -> io::Result<()> {
    let mut csv = csv::Writer::from_writer(file);
    csv.write_record(FIELDS)?;
    for row in rows {
        csv.write_record(row?.map(|cell| printable(&cell.unwrap_or_default())))?;
    }
    csv.flush()
}
