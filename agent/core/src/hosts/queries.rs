//! Hosts, their certificates and their challenges in the database.

use jiff::Timestamp;
use keyward_pki::certificate::Certificate;
use keyward_store::{Batch, Json, Row, StoreError, Tx};

use super::Host;
use super::attestation::Expected;
use crate::ca::Record;
use crate::jobs::backlog::Backlog;

pub(crate) const EXPIRED_CHALLENGES: Backlog = Backlog {
    pending: "SELECT 1 FROM host_challenges WHERE expires_at <= $1 LIMIT 1",
    step: |tx, now| {
        let delete = "DELETE FROM host_challenges WHERE id IN
            (SELECT id FROM host_challenges WHERE expires_at <= $1 LIMIT $2)";
        tx.execute(delete, &[&now, &Batch::ROWS]).map(drop)
    },
};

impl Host {
    pub(super) fn with_id(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM hosts WHERE id = $1", &[&id], Self::read)
    }

    pub(super) fn named(tx: &Tx<'_>, name: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM hosts WHERE name = $1", &[&name], Self::read)
    }

    pub(super) fn with_secret_hash(tx: &Tx<'_>, hash: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM hosts WHERE secret_hash = $1", &[&hash], Self::read)
    }

    /// The one that this endorsement key admits without a secret.
    pub(super) fn registered(tx: &Tx<'_>, fingerprint: &str) -> Result<Option<Self>, StoreError> {
        let select = "SELECT * FROM hosts WHERE endorsement_key = $1 AND secret_hash IS NULL AND revoked_at IS NULL";
        tx.first(select, &[&fingerprint], Self::read)
    }

    /// The host that was given this serial for this key, with the end of that certificate. Nothing
    /// else that `certificate` says is believed.
    pub(crate) fn holding(
        tx: &Tx<'_>,
        certificate: &Certificate,
    ) -> Result<Option<(Self, Timestamp)>, StoreError> {
        let select = "SELECT h.*, c.not_after FROM host_certificates c JOIN hosts h ON h.id = c.host_id WHERE c.serial = $1";
        let found = tx.first(select, &[&certificate.hex_serial()], |row| {
            Ok((Self::read(row)?, row.get("not_after")?))
        })?;
        let has_key = |host: &Self| {
            host.membership
                .as_ref()
                .is_some_and(|member| member.key == certificate.public_key.fingerprint())
        };
        Ok(found.filter(|(host, _)| has_key(host)))
    }

    pub(super) fn page(tx: &Tx<'_>, after: &str, limit: u32) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM hosts WHERE name > $1 ORDER BY name LIMIT $2",
            &[&after, &limit],
            Self::read,
        )
    }

    pub(super) fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let upsert = "INSERT INTO hosts (id, name, terms, secret_hash, endorsement_key, invited_by,
                created_at, join_by, membership, last_contact, revoked_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
            ON CONFLICT (id) DO UPDATE SET endorsement_key = $5, membership = $9, last_contact = $10, revoked_at = $11";
        let Self {
            id,
            name,
            terms,
            secret_hash,
            endorsement_key,
            invited_by,
            created_at,
            join_by,
            membership,
            last_contact,
            revoked_at,
        } = self;
        let (terms, membership) = (Json(terms), membership.as_ref().map(Json));
        tx.execute(
            upsert,
            &[
                id,
                name,
                &terms,
                secret_hash,
                endorsement_key,
                invited_by,
                created_at,
                join_by,
                &membership,
                last_contact,
                revoked_at,
            ],
        )
        .map(drop)
    }

    pub(crate) fn note_contact(&self, tx: &Tx<'_>, now: Timestamp) -> Result<(), StoreError> {
        tx.execute("UPDATE hosts SET last_contact = $2 WHERE id = $1", &[&self.id, &now]).map(drop)
    }

    pub(super) fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.execute("DELETE FROM hosts WHERE id = $1", &[&self.id]).map(drop)
    }

    pub(super) fn serials(&self, tx: &Tx<'_>) -> Result<Vec<String>, StoreError> {
        tx.values("SELECT serial FROM host_certificates WHERE host_id = $1", &[&self.id])
    }

    pub(super) fn add_certificate(&self, tx: &Tx<'_>, record: &Record) -> Result<(), StoreError> {
        let insert =
            "INSERT INTO host_certificates (serial, host_id, not_after) VALUES ($1, $2, $3)";
        tx.execute(insert, &[&record.serial.to_string(), &self.id, &record.validity.not_after])
            .map(drop)
    }

    pub(super) fn forget_expired_certificates(
        &self,
        tx: &Tx<'_>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let delete = "DELETE FROM host_certificates WHERE host_id = $1 AND not_after < $2";
        tx.execute(delete, &[&self.id, &now]).map(drop)
    }

    pub(super) fn count_certificates(
        &self,
        tx: &Tx<'_>,
        now: Timestamp,
    ) -> Result<i64, StoreError> {
        let select =
            "SELECT count(*) FROM host_certificates WHERE host_id = $1 AND not_after >= $2";
        tx.count(select, &[&self.id, &now])
    }

    pub(super) fn count_challenges(&self, tx: &Tx<'_>, now: Timestamp) -> Result<i64, StoreError> {
        let select = "SELECT count(*) FROM host_challenges WHERE host_id = $1 AND expires_at > $2";
        tx.count(select, &[&self.id, &now])
    }

    pub(super) fn add_challenge(
        &self,
        tx: &Tx<'_>,
        id: &str,
        expected: Option<&Expected>,
        expires_at: Timestamp,
    ) -> Result<(), StoreError> {
        let insert = "INSERT INTO host_challenges (id, host_id, expected, is_tried, expires_at) VALUES ($1, $2, $3, $5, $4)";
        tx.execute(insert, &[&id, &self.id, &Json(expected), &expires_at, &expected.is_none()])
            .map(drop)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            name: row.get("name")?,
            terms: row.get::<Json<_>>("terms")?.0,
            secret_hash: row.get("secret_hash")?,
            endorsement_key: row.get("endorsement_key")?,
            invited_by: row.get("invited_by")?,
            created_at: row.get("created_at")?,
            join_by: row.get("join_by")?,
            membership: row.get::<Option<Json<_>>>("membership")?.map(|json| json.0),
            last_contact: row.get("last_contact")?,
            revoked_at: row.get("revoked_at")?,
        })
    }
}

/// A challenge that can still be tried, with the id of its host.
pub(super) fn open_challenge(
    tx: &Tx<'_>,
    id: &str,
    now: Timestamp,
) -> Result<Option<(String, Expected)>, StoreError> {
    let select = "SELECT * FROM host_challenges WHERE id = $1 AND is_tried = 0 AND expires_at > $2";
    tx.first(select, &[&id, &now], |row| {
        Ok((row.get("host_id")?, row.get::<Json<_>>("expected")?.0))
    })
}

/// False if another request has had its one try.
pub(super) fn use_up_challenge(tx: &Tx<'_>, id: &str) -> Result<bool, StoreError> {
    Ok(tx.execute(
        "UPDATE host_challenges SET is_tried = 1 WHERE id = $1 AND is_tried = 0",
        &[&id],
    )? == 1)
}
