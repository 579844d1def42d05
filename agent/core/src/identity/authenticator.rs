//! Turns the proof in a request into a [`Caller`].

use std::sync::Arc;

use keyward_base::clock::SharedClock;
use keyward_base::secret::SecretBytes;
use keyward_store::{Cache, Store, Tx};

use super::credentials::{AccessKey, SealedSecret};
use super::sessions::Session;
use super::tokens::{Holder, PresentedToken, Token};
use super::users::User;
use super::{Caller, Peer};
use crate::call::Trail;
use crate::keys::envelope::Envelope;
use crate::{Error, ErrorKind, retry_on_conflict};

/// Its caches follow every commit, so a removed key or a changed policy holds at the next request.
pub struct Authenticator {
    account: String,
    store: Store,
    envelope: Arc<Envelope>,

    clock: SharedClock,
    /// By the token's hash.
    tokens: Cache<Vec<u8>, (Token, Caller)>,
    signers: Cache<SignerId, (SealedSecret, Caller, Signer)>,
}

/// An access key's id, and the hash of its session token.
type SignerId = (String, Option<Vec<u8>>);

#[derive(Clone)]
pub enum Signer {
    AccessKey { id: String, user_id: String },
    Session { id: String, expires_at: jiff::Timestamp },
}

impl Authenticator {
    pub fn new(account: &str, store: Store, envelope: Arc<Envelope>, clock: SharedClock) -> Self {
        Self {
            account: account.to_owned(),
            store,
            envelope,
            clock,
            tokens: Cache::new(|(_, caller)| caller.weight()),
            signers: Cache::new(|(_, caller, _)| caller.weight()),
        }
    }

    /// The holder of an access key. `verify` tests the request's signature with the key's secret.
    pub async fn by_signature(
        &self,
        access_key_id: &str,
        session_token: Option<&[u8]>,
        verify: impl Fn(&SecretBytes) -> Result<(), Error>,
    ) -> Result<(Caller, Signer), Error> {
        retry_on_conflict(|| async {
            let (presented, account) =
                ((access_key_id.to_owned(), session_token.map(Token::hash)), self.account.clone());
            let find = move |tx: &Tx<'_>, id: &SignerId| find_signer(tx, &account, id);
            let found = self.store.cached(&self.signers, presented, find).await?;
            let (sealed, caller, signer) = &*found;
            if let Signer::Session { expires_at, .. } = signer
                && *expires_at <= self.clock.now()
            {
                return Err(unknown_credentials());
            }
            sealed.check(&self.envelope, &verify).await?;
            Ok((caller.clone(), signer.clone()))
        })
        .await
    }

    pub async fn by_token(
        &self,
        token: &[u8],
        trail: &Trail,
    ) -> Result<(Caller, PresentedToken), Error> {
        let account = self.account.clone();
        let find = move |tx: &Tx<'_>, hash: &Vec<u8>| find_token(tx, &account, hash);
        let found = self.store.cached(&self.tokens, Token::hash(token), find).await?;
        let (record, caller) = (*found).clone();
        trail.set_credential(&record.id);
        if !record.is_valid(self.clock.now()) {
            return Err(unknown_credentials());
        }
        Ok((caller, PresentedToken { record, value: token.to_vec().into() }))
    }

    /// The process at the other end of the Unix socket.
    pub async fn by_peer(&self, peer: &Peer) -> Result<Caller, Error> {
        if super::is_administrator(peer.uid) {
            return Ok(Caller::administrator(&self.account, peer.uid));
        }
        let owned = peer.clone();
        let mut users = self.store.look_up(move |tx| User::of_peer(tx, &owned)).await?;
        match (users.pop(), users.is_empty()) {
            (None, _) => Ok(Caller::unmapped_process(&self.account, peer.uid)),
            (Some(user), true) => Ok(Caller::user(&self.account, user)),
            (Some(_), false) => Err(Error::denied(format!(
                "the groups of uid {} belong to several users; map the uid to one user",
                peer.uid
            ))),
        }
    }
}

pub fn unknown_credentials() -> Error {
    Error::new(ErrorKind::UnknownCredentials, "the access key or token in the request is not valid")
}

fn find_signer(
    tx: &Tx<'_>,
    account: &str,
    (id, token_hash): &SignerId,
) -> Result<(SealedSecret, Caller, Signer), Error> {
    let Some(hash) = token_hash else {
        let key = AccessKey::find(tx, id)?.ok_or_else(unknown_credentials)?;
        let user = User::with_id(tx, key.user_id())?.ok_or_else(unknown_credentials)?;
        let signer = Signer::AccessKey { id: id.clone(), user_id: user.id.clone() };
        return Ok((key.0, Caller::user(account, user), signer));
    };
    let session = Session::find(tx, id)?.filter(|session| session.has_token(hash));
    let Session { grant, secret, .. } = session.ok_or_else(unknown_credentials)?;
    let signer = Signer::Session { id: id.clone(), expires_at: grant.expires_at };
    Ok((secret, Caller::session(tx, account, id.clone(), grant)?, signer))
}

fn find_token(tx: &Tx<'_>, account: &str, hash: &[u8]) -> Result<(Token, Caller), Error> {
    let token = Token::find(tx, hash)?.ok_or_else(unknown_credentials)?;
    let caller = match &token.holder {
        Holder::User { id, .. } => {
            Caller::user(account, User::with_id(tx, id)?.ok_or_else(unknown_credentials)?)
        }
        Holder::Session(id) => {
            let session = Session::find(tx, id)?.ok_or_else(unknown_credentials)?;
            Caller::session(tx, account, id.clone(), session.grant)?
        }
    };
    Ok((token, caller))
}
