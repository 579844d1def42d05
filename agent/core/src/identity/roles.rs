//! Roles and named policies, and their queries.

use jiff::Timestamp;
use keyward_store::{Row, StoreError, Tx};

use super::sessions;
use crate::policy::{Policy, PolicyKind};

#[derive(Clone, Debug)]
pub struct Role {
    pub id: String,
    pub name: String,
    pub trust_policy: Policy,
    pub policy: Policy,
    pub max_session_seconds: i64,
    pub created_at: Timestamp,
}

/// What a profile's `managedPolicyArns` name.
pub struct NamedPolicy {
    pub name: String,
    pub policy: Policy,
}

pub fn role_arn(account: &str, name: &str) -> String {
    format!("arn:aws:iam::{account}:role/{name}")
}

pub fn policy_arn(account: &str, name: &str) -> String {
    format!("arn:aws:iam::{account}:policy/{name}")
}

impl Role {
    /// Names differ by more than case, as in IAM.
    pub fn resembling(tx: &Tx<'_>, name: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT * FROM roles WHERE lower(name) = $1",
            &[&name.to_ascii_lowercase()],
            Self::read,
        )
    }

    pub fn named(tx: &Tx<'_>, name: &str) -> Result<Option<Self>, StoreError> {
        Ok(Self::resembling(tx, name)?.filter(|role| role.name == name))
    }

    pub fn with_id(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM roles WHERE id = $1", &[&id], Self::read)
    }

    pub fn page(tx: &Tx<'_>, after_name: &str, limit: u32) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM roles WHERE lower(name) > $1 ORDER BY lower(name) LIMIT $2",
            &[&after_name.to_ascii_lowercase(), &limit],
            Self::read,
        )
    }

    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let upsert = "INSERT INTO roles (id, name, trust_policy, policy, max_session_seconds,
                      created_at) VALUES ($1, $2, $3, $4, $5, $6)
                      ON CONFLICT (id) DO UPDATE
                      SET trust_policy = $3, policy = $4, max_session_seconds = $5";
        tx.execute(
            upsert,
            &[
                &self.id,
                &self.name,
                &self.trust_policy.text(),
                &self.policy.text(),
                &self.max_session_seconds,
                &self.created_at,
            ],
        )
        .map(drop)
    }

    /// Ends the role's sessions too.
    pub fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        sessions::end_all_of(tx, &self.id)?;
        tx.execute("DELETE FROM roles WHERE id = $1", &[&self.id]).map(drop)
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            name: row.get("name")?,
            trust_policy: stored_policy(&row.get::<String>("trust_policy")?, PolicyKind::Resource)?,
            policy: stored_policy(&row.get::<String>("policy")?, PolicyKind::Identity)?,
            max_session_seconds: row.get("max_session_seconds")?,
            created_at: row.get("created_at")?,
        })
    }
}

impl NamedPolicy {
    pub fn named(tx: &Tx<'_>, name: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM named_policies WHERE name = $1", &[&name], Self::read)
    }

    pub fn page(tx: &Tx<'_>, after_name: &str, limit: u32) -> Result<Vec<Self>, StoreError> {
        tx.all(
            "SELECT * FROM named_policies WHERE name > $1 ORDER BY name LIMIT $2",
            &[&after_name, &limit],
            Self::read,
        )
    }

    pub fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.execute(
            "INSERT INTO named_policies (name, policy) VALUES ($1, $2) ON CONFLICT (name)
                    DO UPDATE SET policy = $2",
            &[&self.name, &self.policy.text()],
        )
        .map(drop)
    }

    /// Ends the sessions that it limits, since losing its denials would widen them.
    pub fn delete(tx: &Tx<'_>, name: &str) -> Result<bool, StoreError> {
        sessions::end_all_of(tx, &Self::as_owner(name))?;
        Ok(tx.execute("DELETE FROM named_policies WHERE name = $1", &[&name])? == 1)
    }

    pub fn as_owner(name: &str) -> String {
        format!("policy/{name}")
    }

    fn read(row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            name: row.get("name")?,
            policy: stored_policy(&row.get::<String>("policy")?, PolicyKind::Identity)?,
        })
    }
}

pub fn stored_policy(text: &str, kind: PolicyKind) -> Result<Policy, StoreError> {
    Policy::parse(text, kind).map_err(StoreError::corrupt)
}
