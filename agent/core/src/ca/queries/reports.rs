use jiff::Timestamp;
use keyward_store::{Row, StoreError, Tx};

use crate::ca::{ReportFormat, ReportStatus};

#[derive(Clone)]
pub struct Report {
    pub id: String,
    pub authority_id: String,
    pub bucket: String,
    pub format: ReportFormat,
    pub status: ReportStatus,
    pub created_at: Timestamp,
}

impl Report {
    pub fn find(tx: &Tx<'_>, authority_id: &str, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM audit_reports WHERE authority_id = $1 AND id = $2",
            &[&authority_id, &id],
            Self::read,
        )
    }

    /// At most one for each CA.
    pub fn unwritten(tx: &Tx<'_>) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM audit_reports WHERE status = 'CREATING' ORDER BY created_at",
            &[],
            Self::read,
        )
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert = "INSERT INTO audit_reports (id, authority_id, bucket, format, status,
                      created_at) VALUES ($1, $2, $3, $4, $5, $6)";
        tx.execute(
            insert,
            &[
                &self.id,
                &self.authority_id,
                &self.bucket,
                &self.format.name(),
                &self.status.name(),
                &self.created_at,
            ],
        )
        .map(drop)
    }

    pub fn set_status(&self, tx: &Tx<'_>, status: ReportStatus) -> Result<(), StoreError> {
        tx.execute(
            "UPDATE audit_reports SET status = $2 WHERE id = $1",
            &[&self.id, &status.name()],
        )
        .map(drop)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            authority_id: row.get("authority_id")?,
            bucket: row.get("bucket")?,
            format: row.parse("format")?,
            status: row.parse("status")?,
            created_at: row.get("created_at")?,
        })
    }
}
