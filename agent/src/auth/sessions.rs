//! Short-lived credentials, which end with their time or with their owner.

use jiff::Timestamp;

use super::credentials::{SealedSecret, new_id};
use super::policy::{Policy, PolicyKind};
use super::tokens::Token;
use crate::keys::KeyError;
use crate::keys::envelope::{Envelope, WrappedKey};
use crate::random;
use crate::secret::Secret;
use crate::store::{StoreError, Tx};

/// Who a session is, and what it may do.
#[derive(Clone, Debug)]
pub struct Grant {
    pub arn: String,
    /// The id of the thing whose end is also the session's.
    pub owner: String,
    pub policy: Policy,
    pub expires_at: Timestamp,
}

pub struct Session {
    pub grant: Grant,
    pub secret: SealedSecret,
    token_hash: Secret,
}

pub struct Credentials {
    pub access_key_id: String,
    pub secret_access_key: Secret,
    pub session_token: Secret,
}

impl Session {
    /// Returns the session, to be inserted, and what its holder signs with.
    pub async fn generate(
        envelope: &Envelope,
        grant: Grant,
    ) -> Result<(Self, Credentials), KeyError> {
        let (secret, secret_access_key) =
            SealedSecret::generate(envelope, new_id("KWSE"), &grant.arn).await?;
        let session_token = Secret::from(random::text(random::ALPHANUMERIC, 64).into_bytes());
        let token_hash = Token::hash(session_token.expose()).into();
        let credentials =
            Credentials { access_key_id: secret.id.clone(), secret_access_key, session_token };
        Ok((Self { grant, secret, token_hash }, credentials))
    }

    pub fn accepts(&self, token: &[u8], now: Timestamp) -> bool {
        self.token_hash == Token::hash(token).into() && now < self.grant.expires_at
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), KeyError> {
        let (Grant { arn, owner, policy, expires_at }, SealedSecret { id, data_key, sealed, .. }) =
            (&self.grant, &self.secret);
        data_key.insert(tx)?;
        let insert = "INSERT INTO sessions (id, arn, owner, policy, token_hash, data_key_id, sealed_secret, expires_at) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
        tx.execute(
            insert,
            &[
                id,
                arn,
                owner,
                &policy.text(),
                &self.token_hash.expose(),
                &data_key.id,
                sealed,
                expires_at,
            ],
        )?;
        Ok(())
    }

    pub fn find(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM sessions WHERE id = $1", &[&id], |row| {
            let policy = Policy::parse(&row.get::<String>("policy")?, PolicyKind::Identity)
                .map_err(StoreError::corrupt)?;
            Ok(Self {
                grant: Grant {
                    arn: row.get("arn")?,
                    owner: row.get("owner")?,
                    policy,
                    expires_at: row.get("expires_at")?,
                },
                secret: SealedSecret::read(tx, row, "arn")?,
                token_hash: row.get::<Vec<u8>>("token_hash")?.into(),
            })
        })
    }
}

pub fn end_all_of(tx: &Tx<'_>, owner: &str) -> Result<(), StoreError> {
    delete_keys(
        tx,
        tx.values("DELETE FROM sessions WHERE owner = $1 RETURNING data_key_id", &[&owner])?,
    )
}

pub fn any_expired(tx: &Tx<'_>, now: Timestamp) -> Result<bool, StoreError> {
    Ok(tx.value::<i64>("SELECT 1 FROM sessions WHERE expires_at <= $1", &[&now])?.is_some())
}

pub fn remove_expired(tx: &Tx<'_>, now: Timestamp) -> Result<(), StoreError> {
    let delete = "DELETE FROM sessions WHERE id IN (SELECT id FROM sessions WHERE expires_at <= $1 LIMIT 5000) RETURNING data_key_id";
    delete_keys(tx, tx.values(delete, &[&now])?)
}

fn delete_keys(tx: &Tx<'_>, ids: Vec<String>) -> Result<(), StoreError> {
    ids.iter().try_for_each(|id| WrappedKey::delete(tx, id))
}
