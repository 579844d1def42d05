//! Users, and their queries.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyward_store::{Batch, Json, Row, StoreError, Tx};

use super::Peer;
use crate::jobs::backlog::Backlog;
use crate::policy::{Policy, PolicyKind};

#[derive(Clone, Debug)]
pub struct User {
    pub id: String,
    pub name: String,
    pub policy: Option<Policy>,
    pub tags: BTreeMap<String, String>,
    pub unix_uid: Option<u32>,
    pub unix_gid: Option<u32>,
    pub created_at: Timestamp,
}

pub fn arn(account: &str, name: &str) -> String {
    format!("arn:aws:iam::{account}:user/{name}")
}

impl User {
    /// Names differ by more than case, as in IAM.
    pub fn named(tx: &Tx<'_>, name: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM users WHERE lower(name) = $1 AND is_deleted = 0",
            &[&name.to_ascii_lowercase()],
            Self::read,
        )
    }

    pub fn with_id(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM users WHERE id = $1 AND is_deleted = 0", &[&id], Self::read)
    }

    pub fn with_uid(tx: &Tx<'_>, uid: u32) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM users WHERE unix_uid = $1", &[&uid], Self::read)
    }

    pub fn with_gid(tx: &Tx<'_>, gid: u32) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM users WHERE unix_gid = $1", &[&gid], Self::read)
    }

    /// The user of the peer's uid, else of its primary group, else all those of its other groups.
    pub fn of_peer(tx: &Tx<'_>, peer: &Peer) -> Result<Vec<Self>, StoreError> {
        if let Some(user) = Self::with_uid(tx, peer.uid)?
            .map_or_else(|| Self::with_gid(tx, peer.gid), |user| Ok(Some(user)))?
        {
            return Ok(vec![user]);
        }
        peer.groups.iter().filter_map(|gid| Self::with_gid(tx, *gid).transpose()).collect()
    }

    pub fn page(tx: &Tx<'_>, after_name: &str, limit: u32) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM users WHERE lower(name) > $1 AND is_deleted = 0
                ORDER BY lower(name) LIMIT $2",
            &[&after_name.to_ascii_lowercase(), &limit],
            Self::read,
        )
    }

    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert = "INSERT INTO users (id, name, policy, tags, unix_uid, unix_gid, created_at)
                      VALUES ($1, $2, $3, $4, $5, $6, $7)
                      ON CONFLICT (id) DO UPDATE SET policy = $3, tags = $4, unix_uid = $5, unix_gid = $6";
        let policy = self.policy.as_ref().map(Policy::text);
        tx.execute(
            insert,
            &[
                &self.id,
                &self.name,
                &policy,
                &Json(&self.tags),
                &self.unix_uid,
                &self.unix_gid,
                &self.created_at,
            ],
        )
        .map(drop)
    }

    pub fn set_policy(&self, tx: &Tx<'_>, policy: Option<&Policy>) -> Result<(), StoreError> {
        tx.execute(
            "UPDATE users SET policy = $2 WHERE id = $1",
            &[&self.id, &policy.map(Policy::text)],
        )
        .map(drop)
    }

    /// Its name is free and its credentials are void at once, however many remain to be removed.
    pub fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let update = "UPDATE users SET is_deleted = 1, name = ' ' || id, policy = NULL,
            unix_uid = NULL, unix_gid = NULL WHERE id = $1";
        tx.execute(update, &[&self.id])?;
        remove(tx, &self.id)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        let policy = row
            .get::<Option<String>>("policy")?
            .map(|text| super::roles::stored_policy(&text, PolicyKind::Identity));
        Ok(Self {
            id: row.get("id")?,
            name: row.get("name")?,
            policy: policy.transpose()?,
            tags: row.get::<Json<_>>("tags")?.0,
            unix_uid: row.get("unix_uid")?,
            unix_gid: row.get("unix_gid")?,
            created_at: row.get("created_at")?,
        })
    }
}

pub(crate) const DELETED: Backlog = Backlog {
    pending: "SELECT 1 FROM users WHERE is_deleted = 1 LIMIT 1",
    step: |tx, _| {
        let id: Option<String> =
            tx.value("SELECT id FROM users WHERE is_deleted = 1 LIMIT 1", &[])?;
        id.map_or(Ok(()), |id| remove(tx, &id))
    },
};

/// One batch of a deleted user's credentials, and after the last the user itself.
fn remove(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
    let select = "SELECT id FROM tokens WHERE user_id = $1
        UNION ALL SELECT id FROM access_keys WHERE user_id = $1 LIMIT $2";
    let delete = |credential: String| super::credentials::delete(tx, id, &credential).map(drop);
    if Batch::each(tx.values(select, &[&id, &Batch::ROWS])?, delete)? {
        tx.execute("DELETE FROM users WHERE id = $1", &[&id])?;
    }
    Ok(())
}
