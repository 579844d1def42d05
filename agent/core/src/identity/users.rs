//! Users, and their queries.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keyward_store::{Json, Row, StoreError, Tx};

use super::Peer;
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
            "SELECT * FROM users WHERE lower(name) = $1",
            &[&name.to_ascii_lowercase()],
            Self::read,
        )
    }

    pub fn with_id(tx: &Tx<'_>, id: &str) -> Result<Self, StoreError> {
        tx.first("SELECT * FROM users WHERE id = $1", &[&id], Self::read)?
            .ok_or_else(|| StoreError::corrupt(format!("user {id} has no record")))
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
            "SELECT * FROM users WHERE lower(name) > $1 ORDER BY lower(name) LIMIT $2",
            &[&after_name.to_ascii_lowercase(), &limit],
            Self::read,
        )
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert = "INSERT INTO users (id, name, policy, tags, unix_uid, unix_gid, created_at)
                      VALUES ($1, $2, $3, $4, $5, $6, $7)";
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

    /// Deletes the user with all of its credentials.
    pub fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        for credential in super::credentials::list(tx, &self.id)? {
            super::credentials::delete(tx, &self.id, &credential.id)?;
        }
        tx.execute("DELETE FROM users WHERE id = $1", &[&self.id]).map(drop)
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
