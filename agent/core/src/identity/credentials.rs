//! Access keys, whose secrets are stored wrapped by the device, and what all credentials share.

use jiff::Timestamp;
use keyward_base::random::{ALPHANUMERIC, UPPER_ALPHANUMERIC};
use keyward_base::secret::SecretBytes;
use keyward_base::{named_enum, random};
use keyward_device::DataKey;
use keyward_store::{Row, StoreError, Tx};

use crate::Error;
use crate::keys::KeyError;
use crate::keys::envelope::{Envelope, WrappedKey};

pub const WRAPPING_ALIAS: &str = "keyward/credentials";
pub(super) const SECRET_CHARS: usize = 40;

named_enum! {
    pub enum CredentialKind {
        AccessKey = "ACCESS_KEY",
        Token = "TOKEN",
    }
}

/// What may be shown of a credential.
pub struct Credential {
    pub id: String,
    pub kind: CredentialKind,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

/// The secret of an access key, a user's or a session's.
pub struct SealedSecret {
    pub id: String,
    /// Bound into the ciphertext, so that editing the database cannot give the key to another.
    holder: String,
    pub(super) data_key: WrappedKey,
    pub(super) sealed: Vec<u8>,
}

impl SealedSecret {
    pub async fn generate(
        envelope: &Envelope,
        id: String,
        holder: &str,
    ) -> Result<(Self, SecretBytes), KeyError> {
        let secret = SecretBytes::from(random::text(ALPHANUMERIC, SECRET_CHARS).into_bytes());
        let (key, data_key) =
            envelope.new_data_key(envelope.managed_key("", WRAPPING_ALIAS).await?).await?;
        let sealed = key.seal(&["access-key", &id, holder], secret.expose())?;
        Ok((Self { id, holder: holder.to_owned(), data_key, sealed }, secret))
    }

    /// Has `verify` test a signature with the secret.
    pub async fn check(
        &self,
        envelope: &Envelope,
        verify: impl Fn(&SecretBytes) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let check = |key: &DataKey| {
            let secret = key.open(&["access-key", &self.id, &self.holder], &self.sealed);
            verify(&secret?)
        };
        envelope.check_with(&self.data_key, check).await
    }

    pub(super) fn read(tx: &Tx<'_>, row: &Row<'_>, holder: String) -> Result<Self, StoreError> {
        let data_key = WrappedKey::load(tx, &row.get::<String>("data_key_id")?)?;
        Ok(Self { id: row.get("id")?, holder, data_key, sealed: row.get("sealed_secret")? })
    }
}

pub struct AccessKey(pub SealedSecret);

impl AccessKey {
    /// Returns the key, to be inserted, and its secret.
    pub async fn generate(
        envelope: &Envelope,
        user_id: &str,
    ) -> Result<(Self, SecretBytes), KeyError> {
        SealedSecret::generate(envelope, new_id("KWAK"), user_id)
            .await
            .map(|(sealed, secret)| (Self(sealed), secret))
    }

    pub fn user_id(&self) -> &str {
        &self.0.holder
    }

    pub fn insert(&self, tx: &Tx<'_>, now: Timestamp) -> Result<(), KeyError> {
        let SealedSecret { id, holder, data_key, sealed } = &self.0;
        data_key.insert(tx)?;
        let insert = "INSERT INTO access_keys (id, user_id, data_key_id, sealed_secret,
                      created_at) VALUES ($1, $2, $3, $4, $5)";
        tx.execute(insert, &[id, holder, &data_key.id, sealed, &now])?;
        Ok(())
    }

    pub fn find(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first("SELECT * FROM access_keys WHERE id = $1", &[&id], |row| {
            SealedSecret::read(tx, row, row.get("user_id")?).map(Self)
        })
    }
}

/// A public identifier in the style of IAM's: four letters for its kind and sixteen at random.
pub fn new_id(prefix: &str) -> String {
    prefix.to_owned() + &random::text(UPPER_ALPHANUMERIC, 16)
}

/// Whether `text` may be logged as an id. Something else in its place may be a misplaced secret.
pub fn looks_like_id(text: &str) -> bool {
    text.len() == 20 && text.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
}

pub fn list(tx: &Tx<'_>, user_id: &str) -> Result<Vec<Credential>, StoreError> {
    let select = "SELECT id, 'ACCESS_KEY' AS kind, created_at, NULL AS expires_at
                  FROM access_keys WHERE user_id = $1
                  UNION ALL SELECT id, 'TOKEN', created_at, expires_at FROM tokens
                  WHERE user_id = $1
                  ORDER BY created_at, id";
    tx.all(select, &[&user_id], |row| {
        Ok(Credential {
            id: row.get("id")?,
            kind: row.parse("kind")?,
            created_at: row.get("created_at")?,
            expires_at: row.get("expires_at")?,
        })
    })
}

/// Returns whether the user had such a credential.
pub fn delete(tx: &Tx<'_>, user_id: &str, id: &str) -> Result<bool, StoreError> {
    let data_key: Option<String> = tx.value(
        "DELETE FROM access_keys WHERE id = $1 AND user_id = $2 RETURNING data_key_id",
        &[&id, &user_id],
    )?;
    match data_key {
        Some(data_key) => WrappedKey::delete(tx, &data_key).map(|()| true),
        None => Ok(tx
            .execute("DELETE FROM tokens WHERE id = $1 AND user_id = $2", &[&id, &user_id])?
            == 1),
    }
}
