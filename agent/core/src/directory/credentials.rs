//! Making, renewing and removing access keys and tokens.

use jiff::SignedDuration;
use keyward_base::clock;
use keyward_base::secret::SecretBytes;
use keyward_store::Tx;

use super::Directory;
use super::users::change;
use crate::call::Authorized;
use crate::identity::credentials::{AccessKey, Credential};
use crate::identity::tokens::{Holder, Lifetime, PresentedToken, Token};
use crate::identity::users::User;
use crate::identity::{Signer, credentials};
use crate::{Error, ErrorKind};

const MAX_CREDENTIALS: usize = 1000;
/// As in Vault.
const DEFAULT_MAX_TTL_SECONDS: i64 = 768 * 3600;
/// Of a token that an access key has logged in for.
const LOGIN_SECONDS: i64 = 3600;
const LOGIN_MAX_SECONDS: i64 = 24 * 3600;

/// In seconds from now.
pub struct Renewal {
    pub wanted: i64,
    pub granted: i64,
}

impl Directory {
    pub async fn credentials(&self, user: &Authorized<'_, User>) -> Result<Vec<Credential>, Error> {
        let id = user.id.clone();
        Ok(self.core.store.read(move |tx| credentials::list(tx, &id)).await?)
    }

    /// Returns the key's id and its secret.
    pub async fn create_access_key(
        &self,
        user: Authorized<'_, User>,
    ) -> Result<(String, SecretBytes), Error> {
        let (key, secret) = AccessKey::generate(&self.core.envelope, &user.id).await?;
        let (call, id, now) = (user.call(), key.0.id.clone(), user.call().now);
        change(user, move |tx, user| {
            check_has_room(tx, user).and_then(|()| Ok(key.insert(tx, now)?))
        })
        .await?;
        call.trail.note("credential", &id);
        Ok((id, secret))
    }

    /// Without either number of seconds, it never expires.
    pub async fn create_token(
        &self,
        user: Authorized<'_, User>,
        ttl: Option<i64>,
        max_ttl: Option<i64>,
    ) -> Result<PresentedToken, Error> {
        let (call, ttl) = (user.call(), ttl.or(max_ttl));
        if max_ttl.is_some() && max_ttl < ttl {
            return Err(Error::invalid("the maximum TTL must not be shorter than the TTL"));
        }
        let longest = |ttl: i64| max_ttl.unwrap_or(ttl.max(DEFAULT_MAX_TTL_SECONDS));
        let lifetime = ttl.map(|ttl| Lifetime::new(ttl, longest(ttl), call.now));
        let holder = Holder::User { id: user.id.clone(), access_key_id: None };
        let (record, value) = Token::generate(holder, lifetime, call.now);
        let stored = record.clone();
        change(user, move |tx, user| {
            check_has_room(tx, user).and_then(|()| Ok(stored.insert(tx)?))
        })
        .await?;
        call.trail.note("credential", &record.id);
        Ok(PresentedToken { record, value })
    }

    pub async fn delete_credential(
        &self,
        user: Authorized<'_, User>,
        id: String,
    ) -> Result<(), Error> {
        change(user, move |tx, user| match credentials::delete(tx, &user.id, &id)? {
            true => Ok(()),
            false => Err(Error::not_found(format!(
                "user {} has no access key or token with that id",
                user.name
            ))),
        })
        .await
    }

    /// The token has the signer's rights on the Vault API only, and ends with the signer's credentials.
    pub async fn log_in(
        &self,
        allowed: Authorized<'_>,
        signer: Signer,
    ) -> Result<PresentedToken, Error> {
        let call = allowed.call();
        let lifetime = match signer {
            Signer::Session { expires_at, .. } => Lifetime {
                seconds: expires_at.as_second() - call.now.as_second(),
                expires_at,
                renewable_until: expires_at,
            },
            Signer::AccessKey { .. } => Lifetime::new(LOGIN_SECONDS, LOGIN_MAX_SECONDS, call.now),
        };
        let (record, value) = Token::generate(signer.into(), Some(lifetime), call.now);
        call.trail.note("credential", &record.id);
        let stored = record.clone();
        allowed.commit(move |tx, _| Ok(stored.insert_for_login(tx)?)).await?;
        Ok(PresentedToken { record, value })
    }

    /// `None` if the token never expires.
    pub async fn renew_token(
        &self,
        allowed: Authorized<'_>,
        token: &PresentedToken,
        seconds: Option<i64>,
    ) -> Result<Option<Renewal>, Error> {
        let (now, mut record) = (allowed.call().now, token.record.clone());
        let Some(lifetime) = record.lifetime.as_mut() else { return Ok(None) };
        let wanted = seconds.unwrap_or(lifetime.seconds);
        let granted = wanted.min(lifetime.renewable_until.as_second() - now.as_second());
        lifetime.expires_at =
            clock::add(now, SignedDuration::from_secs(wanted)).min(lifetime.renewable_until);
        allowed.commit(move |tx, _| Ok(record.save_expiry(tx)?)).await?;
        Ok(Some(Renewal { wanted, granted }))
    }

    pub async fn revoke_token(
        &self,
        allowed: Authorized<'_>,
        token: &PresentedToken,
    ) -> Result<(), Error> {
        let record = token.record.clone();
        allowed.commit(move |tx, _| Ok(record.delete(tx)?)).await
    }
}

fn check_has_room(tx: &Tx<'_>, user: &User) -> Result<(), Error> {
    if credentials::list(tx, &user.id)?.len() >= MAX_CREDENTIALS {
        return Err(Error::new(
            ErrorKind::LimitExceeded,
            format!("a user can have at most {MAX_CREDENTIALS} credentials"),
        ));
    }
    Ok(())
}
