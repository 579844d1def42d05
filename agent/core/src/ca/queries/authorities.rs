use jiff::Timestamp;
use keyward_device::{KeyId, SigningKey};
use keyward_pki::chain::Chain;
use keyward_store::{Batch, Json, Row, StoreError, Tx};

use crate::ca::Authority;
use crate::call::Attributes;
use crate::identity::roles::stored_policy;
use crate::jobs::backlog::Backlog;
use crate::keys::registry;
use crate::keys::registry::StoredKey;
use crate::policy::{Policy, PolicyKind};

impl Authority {
    pub fn find(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM authorities WHERE id = $1 AND is_retained = 0", &[&id], |row| {
            Self::read(tx, row)
        })
    }

    /// `None` unless it exists, and is neither disabled, deleted nor without its key.
    pub fn attributes_if_enabled(tx: &Tx<'_>, id: &str) -> Result<Option<Attributes>, StoreError> {
        let select = "SELECT tags, policy FROM authorities
                      WHERE id = $1 AND is_retained = 0 AND disabled = 0 AND is_key_lost = 0
                      AND restorable_until IS NULL";
        tx.first(select, &[&id], |row| {
            let tags = row.get::<Json<_>>("tags")?.0;
            Ok(Attributes { tags, policy: read_policy(row)?, ..Attributes::default() })
        })
    }

    /// In order of creation, after the position `(created_at, id)`.
    pub fn page(
        tx: &Tx<'_>,
        region: &str,
        after: &(i64, String),
        limit: u32,
        now: Timestamp,
    ) -> Result<Vec<Self>, StoreError> {
        let select = "SELECT * FROM authorities
                      WHERE region = $1 AND is_retained = 0 AND (created_at, id) > ($2, $3)
                      AND (restorable_until IS NULL OR restorable_until > $4)
                      ORDER BY created_at, id LIMIT $5";
        tx.all(select, &[&region, &after.0, &after.1, &now, &limit], |row| Self::read(tx, row))
    }

    /// Of every region, and retained ones too.
    pub fn all(tx: &Tx<'_>) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM authorities WHERE is_purged = 0 ORDER BY region, created_at, id",
            &[],
            |row| Self::read(tx, row),
        )
    }

    pub fn set_key_lost(tx: &Tx<'_>, key: KeyId, is_lost: bool) -> Result<bool, StoreError> {
        let update = "UPDATE authorities SET is_key_lost = $2 WHERE device_key_id = $1
                      AND is_key_lost <> $2";
        Ok(tx.execute(update, &[&key.to_string(), &is_lost])? > 0)
    }

    pub fn postpone_purges(tx: &Tx<'_>, until: Timestamp) -> Result<(), StoreError> {
        tx.execute(
            "UPDATE authorities SET restorable_until = $1 WHERE restorable_until < $1",
            &[&until],
        )
        .map(drop)
    }

    pub fn past_restore_window(tx: &Tx<'_>, now: Timestamp) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM authorities WHERE restorable_until <= $1 AND is_retained = 0 LIMIT 100",
            &[&now],
            |row| Self::read(tx, row),
        )
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        self.key.key.activate(tx)?;
        let insert = "INSERT INTO authorities (id, region, device_key_id, settings, revocation,
                      tags, csr, disabled, created_at, changed_at)
                      VALUES ($1, $2, $3, $4, $5, $6, $7, 0, $8, $8)";
        let (settings, revocation, tags) =
            (Json(&self.settings), Json(&self.revocation), Json(&self.tags));
        tx.execute(
            insert,
            &[
                &self.id,
                &self.region,
                &self.key.key.id.to_string(),
                &settings,
                &revocation,
                &tags,
                &self.csr,
                &self.created_at,
            ],
        )
        .map(drop)
    }

    /// Saves a change of state or configuration, which its CRL must follow.
    pub fn save(&self, tx: &Tx<'_>, now: Timestamp) -> Result<(), StoreError> {
        let update = "UPDATE authorities
                      SET revocation = $2, chain = $3, disabled = $4, restorable_until = $5,
                      changed_at = $6 WHERE id = $1";
        let chain = self.chain.as_ref().map(Chain::to_pem);
        tx.execute(
            update,
            &[
                &self.id,
                &Json(&self.revocation),
                &chain,
                &self.disabled,
                &self.restorable_until,
                &now,
            ],
        )?;
        if let Some(settings) = self.crl() {
            super::crls::start(tx, &self.id, settings)?;
        }
        super::crls::mark_changed(tx, &self.id)
    }

    pub fn save_tags(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.execute("UPDATE authorities SET tags = $2 WHERE id = $1", &[&self.id, &Json(&self.tags)])
            .map(drop)
    }

    pub fn save_sharing(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let (policy, permission) =
            (self.policy.as_ref().map(Policy::text), self.permission.as_ref().map(Json));
        tx.execute(
            "UPDATE authorities SET policy = $2, permission = $3 WHERE id = $1",
            &[&self.id, &policy, &permission],
        )
        .map(drop)
    }

    pub fn set_retained(tx: &Tx<'_>, id: &str, is_retained: bool) -> Result<(), StoreError> {
        tx.execute("UPDATE authorities SET is_retained = $2 WHERE id = $1", &[&id, &is_retained])
            .map(drop)
    }

    /// Nothing finds the CA after this. Its records go in batches, and its key after them.
    pub fn purge(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
        tx.execute("UPDATE authorities SET is_retained = 1, is_purged = 1 WHERE id = $1", &[&id])?;
        remove(tx, id)
    }

    fn read(tx: &Tx<'_>, row: &Row<'_>) -> Result<Self, StoreError> {
        let chain = row.get::<Option<String>>("chain")?.map(|pem| Chain::from_stored(&pem));
        Ok(Self {
            id: row.get("id")?,
            region: row.get("region")?,
            key: SigningKey::load(tx, row.parse("device_key_id")?)?,
            settings: row.get::<Json<_>>("settings")?.0,
            revocation: row.get::<Json<_>>("revocation")?.0,
            tags: row.get::<Json<_>>("tags")?.0,
            policy: read_policy(row)?,
            permission: row.get::<Option<Json<_>>>("permission")?.map(|permission| permission.0),
            csr: row.get("csr")?,
            chain: chain.transpose().map_err(StoreError::corrupt)?,
            disabled: row.get("disabled")?,
            is_key_lost: row.get("is_key_lost")?,
            restorable_until: row.get("restorable_until")?,
            created_at: row.get("created_at")?,
            changed_at: row.get("changed_at")?,
        })
    }
}

fn read_policy(row: &Row<'_>) -> Result<Option<Policy>, StoreError> {
    let text = row.get::<Option<String>>("policy")?;
    text.map(|text| stored_policy(&text, PolicyKind::Resource)).transpose()
}

pub(crate) const PURGED: Backlog = Backlog {
    pending: "SELECT 1 FROM authorities WHERE is_purged = 1 LIMIT 1",
    step: |tx, _| {
        let id: Option<String> =
            tx.value("SELECT id FROM authorities WHERE is_purged = 1 LIMIT 1", &[])?;
        id.map_or(Ok(()), |id| remove(tx, &id))
    },
};

fn remove(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
    const DELETIONS: [&str; 3] = [
        "DELETE FROM certificate_names WHERE (authority_id, name, issued_at, serial) IN
            (SELECT * FROM certificate_names WHERE authority_id = $1 LIMIT $2)",
        "DELETE FROM certificates WHERE (authority_id, serial) IN
            (SELECT authority_id, serial FROM certificates WHERE authority_id = $1 LIMIT $2)",
        "DELETE FROM audit_reports WHERE id IN
            (SELECT id FROM audit_reports WHERE authority_id = $1 LIMIT $2)",
    ];
    let mut batch = Batch::start();
    for delete in DELETIONS {
        while tx.execute(delete, &[&id, &Batch::ROWS])? == Batch::ROWS as usize {
            if !batch.admits_step() {
                return Ok(());
            }
        }
    }
    let delete = "DELETE FROM authorities WHERE id = $1 RETURNING device_key_id";
    let key_id = tx.first(delete, &[&id], |row| row.parse("device_key_id"))?;
    key_id.map_or(Ok(()), |key_id| registry::doom(tx, key_id))
}
