//! Bearer tokens, which are stored hashed.

use aws_lc_rs::digest::{SHA256, digest};
use jiff::{SignedDuration, Timestamp};
use keyward_base::secret::SecretBytes;
use keyward_base::{clock, random};
use keyward_store::{Batch, StoreError, Tx};

use super::Signer;
use super::credentials::{SECRET_CHARS, new_id};
use crate::jobs::backlog::Backlog;

const MAX_LOGINS: u32 = 500;

#[derive(Clone)]
pub struct Token {
    pub id: String,
    pub holder: Holder,
    pub created_at: Timestamp,
    /// `None` if it never expires.
    pub lifetime: Option<Lifetime>,
    hash: Vec<u8>,
}

/// Whose rights a token has.
#[derive(Clone)]
pub enum Holder {
    /// With the access key that logged in for the token, if one did.
    User {
        id: String,
        access_key_id: Option<String>,
    },
    Session(String),
}

impl From<Signer> for Holder {
    fn from(signer: Signer) -> Self {
        match signer {
            Signer::AccessKey { id, user_id } => {
                Self::User { id: user_id, access_key_id: Some(id) }
            }
            Signer::Session { id, .. } => Self::Session(id),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Lifetime {
    /// What a renewal grants unless it asks for something else.
    pub seconds: i64,
    pub expires_at: Timestamp,
    pub renewable_until: Timestamp,
}

/// A token as it came in a request.
#[derive(Clone)]
pub struct PresentedToken {
    pub record: Token,
    pub value: SecretBytes,
}

impl Lifetime {
    pub fn new(seconds: i64, max_seconds: i64, now: Timestamp) -> Self {
        let after = |seconds| clock::add(now, SignedDuration::from_secs(seconds));
        Self { seconds, expires_at: after(seconds), renewable_until: after(max_seconds) }
    }
}

impl Token {
    /// Returns the token's record, to be inserted, and the token itself.
    pub fn generate(
        holder: Holder,
        lifetime: Option<Lifetime>,
        now: Timestamp,
    ) -> (Self, SecretBytes) {
        let token = SecretBytes::from(
            [b"kwt.", random::text(random::ALPHANUMERIC, SECRET_CHARS).as_bytes()].concat(),
        );
        let hash = Self::hash(token.expose());
        (Self { id: new_id("KWTK"), holder, created_at: now, lifetime, hash }, token)
    }

    /// A fast hash is enough for 238 random bits.
    pub fn hash(token: &[u8]) -> Vec<u8> {
        digest(&SHA256, token).as_ref().to_vec()
    }

    pub fn is_from_login(&self) -> bool {
        !matches!(self.holder, Holder::User { access_key_id: None, .. })
    }

    pub fn is_valid(&self, now: Timestamp) -> bool {
        self.lifetime.is_none_or(|lifetime| now < lifetime.expires_at)
    }

    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert = "INSERT INTO tokens (id, user_id, access_key_id, session_id, hash,
                      created_at, ttl_seconds, renewable_until)
                      VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
        let (seconds, until) =
            self.lifetime.map(|lifetime| (lifetime.seconds, lifetime.renewable_until)).unzip();
        let [user, access_key, session] = self.holder_columns();
        tx.execute(
            insert,
            &[
                &self.id,
                &user,
                &access_key,
                &session,
                &self.hash,
                &self.created_at,
                &seconds,
                &until,
            ],
        )?;
        self.save_expiry(tx)
    }

    /// Pushes out the oldest of the tokens that the same credentials have logged in for.
    pub fn insert_for_login(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let delete = "DELETE FROM tokens WHERE id IN (SELECT id FROM tokens
                      WHERE access_key_id = $1 OR session_id = $2 ORDER BY created_at DESC
                      LIMIT 10 OFFSET $3)";
        let [_, access_key, session] = self.holder_columns();
        tx.execute(delete, &[&access_key, &session, &MAX_LOGINS])?;
        self.insert(tx)
    }

    pub fn delete(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        tx.execute("DELETE FROM tokens WHERE id = $1", &[&self.id]).map(drop)
    }

    fn holder_columns(&self) -> [Option<&String>; 3] {
        match &self.holder {
            Holder::User { id, access_key_id } => [Some(id), access_key_id.as_ref(), None],
            Holder::Session(id) => [None, None, Some(id)],
        }
    }

    pub fn save_expiry(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let expires_at = self.lifetime.map(|lifetime| lifetime.expires_at);
        tx.execute("UPDATE tokens SET expires_at = $2 WHERE id = $1", &[&self.id, &expires_at])
            .map(drop)
    }

    pub fn find(tx: &Tx<'_>, hash: &[u8]) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM tokens WHERE hash = $1", &[&hash], |row| {
            let lifetime = match row.get("expires_at")? {
                Some(expires_at) => Some(Lifetime {
                    seconds: row.get("ttl_seconds")?,
                    expires_at,
                    renewable_until: row.get("renewable_until")?,
                }),
                None => None,
            };
            Ok(Self {
                id: row.get("id")?,
                holder: match row.get("session_id")? {
                    Some(id) => Holder::Session(id),
                    None => Holder::User {
                        id: row.get("user_id")?,
                        access_key_id: row.get("access_key_id")?,
                    },
                },
                created_at: row.get("created_at")?,
                lifetime,
                hash: row.get("hash")?,
            })
        })
    }
}

pub(crate) const EXPIRED: Backlog = Backlog {
    pending: "SELECT 1 FROM tokens WHERE expires_at <= $1 LIMIT 1",
    step: |tx, now| {
        let delete = "DELETE FROM tokens WHERE id IN (SELECT id FROM tokens WHERE expires_at <= $1 LIMIT $2)";
        tx.execute(delete, &[&now, &Batch::ROWS]).map(drop)
    },
};
