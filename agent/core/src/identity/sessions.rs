//! Short-lived credentials, which end with their time or with one of their owners.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use keyward_base::secret::SecretBytes;
use keyward_base::{clock, random};
use keyward_store::{Batch, Json, Row, StoreError, Tx};
use serde::{Deserialize, Serialize};

use super::Keys;
use super::credentials::{SealedSecret, new_id};
use super::tokens::Token;
use crate::jobs::backlog::Backlog;
use crate::keys::KeyError;
use crate::keys::envelope::{Envelope, WrappedKey};

const LONGEST: SignedDuration = SignedDuration::from_hours(12);

/// Who a session is, and what it may do.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub arn: String,
    /// The things whose end is also the session's.
    pub owners: BTreeSet<String>,
    pub role_id: Option<String>,
    /// With a role, this and the named policies only narrow the role's. Without, it is all there is.
    pub policy: Option<String>,
    pub named_policies: Vec<String>,
    pub keys: Keys,
    /// Absent in a session that an earlier release made.
    pub issued_at: Option<Timestamp>,
    pub expires_at: Timestamp,
}

impl Grant {
    pub(super) fn condition_keys(&self) -> Keys {
        // The earliest time possible, so that a Deny of older sessions does not miss this one.
        let issued_at = self.issued_at.unwrap_or(clock::add(self.expires_at, -LONGEST));
        let mut keys = self.keys.clone();
        keys.push(("aws:TokenIssueTime".into(), format!("{issued_at:.0}")));
        keys.push(("aws:MultiFactorAuthPresent".into(), "false".into()));
        if !keys.iter().any(|(key, _)| key == "aws:PrincipalType") {
            keys.push(("aws:PrincipalType".into(), "AssumedRole".into()));
        }
        keys
    }
}

pub struct Session {
    pub grant: Grant,
    pub secret: SealedSecret,
    token_hash: SecretBytes,
}

pub struct Credentials {
    pub access_key_id: String,
    pub secret_access_key: SecretBytes,
    pub session_token: SecretBytes,
}

impl Session {
    /// Returns the session, to be inserted, and what its holder signs with.
    pub async fn generate(
        envelope: &Envelope,
        grant: Grant,
    ) -> Result<(Self, Credentials), KeyError> {
        let (secret, secret_access_key) =
            SealedSecret::generate(envelope, new_id("KWSE"), &grant.arn).await?;
        let session_token = SecretBytes::from(random::text(random::ALPHANUMERIC, 64).into_bytes());
        let token_hash = Token::hash(session_token.expose()).into();
        let credentials =
            Credentials { access_key_id: secret.id.clone(), secret_access_key, session_token };
        Ok((Self { grant, secret, token_hash }, credentials))
    }

    pub fn has_token(&self, hash: &[u8]) -> bool {
        self.token_hash == hash.to_vec().into()
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), KeyError> {
        let (grant, SealedSecret { id, data_key, sealed, .. }) = (&self.grant, &self.secret);
        data_key.insert(tx)?;
        let insert = "INSERT INTO sessions (id, granted, token_hash, data_key_id, sealed_secret,
                      expires_at) VALUES ($1, $2, $3, $4, $5, $6)";
        tx.execute(
            insert,
            &[id, &Json(grant), &self.token_hash.expose(), &data_key.id, sealed, &grant.expires_at],
        )?;
        for owner in &grant.owners {
            let insert = "INSERT INTO session_owners (session_id, owner, generation)
                VALUES ($1, $2, coalesce((SELECT generation + 1 FROM ended_sessions WHERE owner = $2), 0))";
            tx.execute(insert, &[id, owner])?;
        }
        Ok(())
    }

    pub fn find(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        let select = "SELECT * FROM sessions WHERE id = $1 AND NOT EXISTS (
            SELECT 1 FROM session_owners o JOIN ended_sessions e ON e.owner = o.owner
            WHERE o.session_id = $1 AND o.generation <= e.generation)";
        tx.first(select, &[&id], |row| {
            let grant: Grant = row.get::<Json<_>>("granted")?.0;
            Ok(Self {
                secret: SealedSecret::read(tx, row, grant.arn.clone())?,
                token_hash: row.get::<Vec<u8>>("token_hash")?.into(),
                grant,
            })
        })
    }
}

pub(crate) const ENDED: Backlog = Backlog {
    pending: "SELECT 1 FROM ended_sessions LIMIT 1",
    step: |tx, _| {
        let read = |row: &Row<'_>| Ok((row.get::<String>("owner")?, row.get("generation")?));
        match tx.first("SELECT * FROM ended_sessions LIMIT 1", &[], read)? {
            Some((owner, generation)) if remove_ended(tx, &owner, generation)? => {
                tx.execute("DELETE FROM ended_sessions WHERE owner = $1", &[&owner]).map(drop)
            }
            _ => Ok(()),
        }
    },
};

pub(crate) const EXPIRED: Backlog = Backlog {
    pending: "SELECT 1 FROM sessions WHERE expires_at <= $1 LIMIT 1",
    step: |tx, now| {
        let select = "SELECT id FROM sessions WHERE expires_at <= $1 LIMIT $2";
        remove(tx, tx.values(select, &[&now, &Batch::ROWS])?).map(drop)
    },
};

/// None of them works after this transaction, however many remain to be removed.
pub fn end_all_of(tx: &Tx<'_>, owner: &str) -> Result<(), StoreError> {
    let newest =
        "SELECT generation FROM session_owners WHERE owner = $1 ORDER BY generation DESC LIMIT 1";
    if let Some(generation) = tx.value(newest, &[&owner])?
        && !remove_ended(tx, owner, generation)?
    {
        let upsert = "INSERT INTO ended_sessions (owner, generation) VALUES ($1, $2)
            ON CONFLICT (owner) DO UPDATE SET generation = $2";
        tx.execute(upsert, &[&owner, &generation])?;
    }
    Ok(())
}

pub fn any_of(tx: &Tx<'_>, owner: &str) -> Result<bool, StoreError> {
    tx.exists("SELECT 1 FROM session_owners WHERE owner = $1 LIMIT 1", &[&owner])
}

/// True if none remains.
fn remove_ended(tx: &Tx<'_>, owner: &str, generation: i64) -> Result<bool, StoreError> {
    let select =
        "SELECT session_id FROM session_owners WHERE owner = $1 AND generation <= $2 LIMIT $3";
    remove(tx, tx.values(select, &[&owner, &generation, &Batch::ROWS])?)
}

fn remove(tx: &Tx<'_>, ids: Vec<String>) -> Result<bool, StoreError> {
    Batch::each(ids, |id| {
        let keys: Vec<String> =
            tx.values("DELETE FROM sessions WHERE id = $1 RETURNING data_key_id", &[&id])?;
        keys.iter().try_for_each(|key| WrappedKey::delete(tx, key))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_stored_without_its_time_of_issue_counts_as_the_oldest_possible() {
        let stored = r#"{"arn": "a", "owners": [], "role_id": null, "policy": null,
            "named_policies": [], "keys": [], "expires_at": "2026-01-01T13:00:00Z"}"#;
        let keys = serde_json::from_str::<Grant>(stored).unwrap().condition_keys();
        assert!(keys.contains(&("aws:TokenIssueTime".into(), "2026-01-01T01:00:00Z".into())));
    }
}
