use jiff::Timestamp;
use keyward_store::{Json, Row, StoreError, Tx};

use super::Position;
use crate::federation::subjects::Subject;

impl Subject {
    pub fn with_id(tx: &Tx<'_>, region: &str, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM subjects WHERE id = $2 AND region = $1",
            &[&region, &id],
            Self::read,
        )
    }

    pub fn named(tx: &Tx<'_>, region: &str, name: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM subjects WHERE region = $1 AND name = $2",
            &[&region, &name],
            Self::read,
        )
    }

    pub fn page(
        tx: &Tx<'_>,
        region: &str,
        after: &Position,
        limit: u32,
    ) -> Result<Vec<Self>, StoreError> {
        let select = "SELECT * FROM subjects WHERE region = $1 AND (created_at, id) > ($2, $3)
                      ORDER BY created_at, id LIMIT $4";
        tx.all(select, &[&region, &after.0, &after.1, &limit], Self::read)
    }

    /// The names of an anchor's subjects whose certificates end between the two times and are not
    /// revoked here, with those ends. Only the last `1 / part` of a certificate's life counts.
    pub fn expiring(
        tx: &Tx<'_>,
        anchor_id: &str,
        from: Timestamp,
        until: Timestamp,
        part: Option<i64>,
    ) -> Result<Vec<(String, Timestamp)>, StoreError> {
        let select = "SELECT name, expires_at FROM subjects s
            WHERE anchor_id = $1 AND expires_at BETWEEN $2 AND $3
            AND (not_before IS NULL OR (expires_at - $2) * $4 <= expires_at - not_before)
            AND NOT EXISTS (SELECT 1 FROM revoked_serials r WHERE r.serial = s.serial)
            ORDER BY expires_at";
        tx.all(select, &[&anchor_id, &from, &until, &part.unwrap_or(0)], |row| {
            Ok((row.get("name")?, row.get("expires_at")?))
        })
    }

    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let upsert = "INSERT INTO subjects (id, region, name, is_trusted, attempts, anchor_id,
                expires_at, created_at, last_seen_at, serial, not_before)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
            ON CONFLICT (id) DO UPDATE SET is_trusted = $4, attempts = $5, anchor_id = $6,
                expires_at = $7, last_seen_at = $9, serial = $10, not_before = $11";
        #[rustfmt::skip]
        tx.execute(upsert, &[
            &self.id, &self.region, &self.name, &self.is_trusted, &Json(&self.attempts),
            &self.anchor_id, &self.expires_at, &self.created_at, &self.last_seen_at, &self.serial,
            &self.not_before,
        ])?;
        Ok(())
    }

    /// Keeps the `limit` that were seen last.
    pub fn trim(tx: &Tx<'_>, is_trusted: bool, limit: u32) -> Result<(), StoreError> {
        let delete = "DELETE FROM subjects WHERE id IN (SELECT id FROM subjects
                      WHERE is_trusted = $1 ORDER BY last_seen_at DESC LIMIT 100 OFFSET $2)";
        tx.execute(delete, &[&is_trusted, &limit]).map(drop)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            region: row.get("region")?,
            name: row.get("name")?,
            is_trusted: row.get("is_trusted")?,
            attempts: row.get::<Json<_>>("attempts")?.0,
            anchor_id: row.get("anchor_id")?,
            expires_at: row.get("expires_at")?,
            serial: row.get("serial")?,
            not_before: row.get("not_before")?,
            created_at: row.get("created_at")?,
            last_seen_at: row.get("last_seen_at")?,
        })
    }
}
