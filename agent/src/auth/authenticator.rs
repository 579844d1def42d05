//! Turns the proof in a request into a [`Caller`].

use std::sync::Arc;

use hyper::header::AUTHORIZATION;
use hyper::http::request::Parts;
use keyward_base::clock::{Clock, SharedClock, SystemClock};
use keyward_store::{Cache, Store, StoreError};

use super::credentials::{self, AccessKey, SealedSecret};
use super::sessions::Session;
use super::sigv4::{self, SignatureError, SignedRequest};
use super::tokens::{Holder, PresentedToken, Token};
use super::users::User;
use super::{Caller, Origin, Peer};
use crate::keys::KeyError;
use crate::keys::envelope::Envelope;

pub const TOKEN_HEADER: &str = "x-vault-token";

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

pub struct Authenticated {
    pub caller: Caller,
    /// Who made the signature, and what for.
    pub signature: Option<(Signer, Scope)>,
    pub token: Option<PresentedToken>,
}

#[derive(Clone)]
pub enum Signer {
    AccessKey { id: String, user_id: String },
    Session { id: String, expires_at: jiff::Timestamp },
}

#[derive(Clone, Debug)]
pub struct Scope {
    pub region: String,
    pub service: String,
}

#[derive(Debug, thiserror::Error)]
pub enum AuthError {
    #[error("the request carries no credentials")]
    Missing,
    #[error("the access key or token in the request is not valid")]
    Unknown,
    #[error("{0}")]
    Ambiguous(String),
    #[error(transparent)]
    Signature(#[from] SignatureError),
    /// The proof could not be checked.
    #[error(transparent)]
    Unavailable(#[from] KeyError),
}

impl From<StoreError> for AuthError {
    fn from(error: StoreError) -> Self {
        Self::Unavailable(error.into())
    }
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

    /// Credentials in the request come before the peer's, and bad ones never fall back to those.
    ///
    /// The caches follow every commit, so a removed key or a changed policy holds at the next request.
    /// `credential` receives the id of what was presented, for the audit log, even on failure.
    pub async fn authenticate(
        &self,
        request: &Parts,
        body: &[u8],
        origin: &Origin,
        credential: &mut Option<String>,
    ) -> Result<Authenticated, AuthError> {
        let mut tokens: Vec<_> =
            request.headers.get_all(TOKEN_HEADER).iter().map(|value| value.as_bytes()).collect();
        let mut signatures = Vec::new();
        for value in request.headers.get_all(AUTHORIZATION) {
            match value.as_bytes().split_at_checked("Bearer ".len()) {
                Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => {
                    tokens.push(token)
                }
                _ => signatures.push(SignedRequest::from_header(request, value)?),
            }
        }
        signatures.extend(SignedRequest::from_query(request)?);
        tokens.dedup();

        let unscoped = |caller| Authenticated { caller, signature: None, token: None };
        match (&signatures[..], &tokens[..], origin) {
            ([signed], [], _) => self.by_signature(signed, body, credential).await,
            ([], [token], _) => self.by_token(token, credential).await,
            ([], [], _) if sigv4::session_token(request).is_some() => Err(AuthError::Unknown),
            ([], [], Origin::Socket(peer)) => self.by_peer(peer).await.map(unscoped),
            ([], [], _) => Err(AuthError::Missing),
            _ => Err(AuthError::Ambiguous("the request carries more than one credential".into())),
        }
    }

    async fn by_signature(
        &self,
        signed: &SignedRequest<'_>,
        body: &[u8],
        credential: &mut Option<String>,
    ) -> Result<Authenticated, AuthError> {
        *credential =
            Some(signed.access_key_id.clone()).filter(|id| credentials::looks_like_id(id));
        // Clients sign with the real time, whatever time the services are given.
        signed.check_time(SystemClock.now())?;
        let (caller, signer) = match self.verify(signed, body).await {
            Err(AuthError::Unavailable(KeyError::Overtaken)) => self.verify(signed, body).await?,
            found => found?,
        };
        Ok(Authenticated { caller, signature: Some((signer, signed.scope.clone())), token: None })
    }

    async fn verify(
        &self,
        signed: &SignedRequest<'_>,
        body: &[u8],
    ) -> Result<(Caller, Signer), AuthError> {
        let presented = (
            signed.access_key_id.clone(),
            sigv4::session_token(signed.request).map(|token| Token::hash(&token)),
        );
        let account = self.account.clone();
        let found = self
            .store
            .cached(&self.signers, presented, move |tx, (id, token_hash)| match token_hash {
                Some(hash) => {
                    let session = Session::find(tx, id)?
                        .filter(|session| session.has_token(hash))
                        .ok_or(AuthError::Unknown)?;
                    let signer =
                        Signer::Session { id: id.clone(), expires_at: session.grant.expires_at };
                    Ok::<_, AuthError>((
                        session.secret,
                        Caller::session(tx, &account, id.clone(), session.grant)?,
                        signer,
                    ))
                }
                None => {
                    let key = AccessKey::find(tx, id)?.ok_or(AuthError::Unknown)?;
                    let user = User::with_id(tx, key.user_id())?;
                    let signer = Signer::AccessKey { id: id.clone(), user_id: user.id.clone() };
                    Ok((key.0, Caller::user(&account, user), signer))
                }
            })
            .await?;
        let (sealed, caller, signer) = &*found;
        if matches!(signer, Signer::Session { expires_at, .. } if *expires_at <= self.clock.now()) {
            return Err(AuthError::Unknown);
        }
        sealed.check(&self.envelope, |secret| signed.verify(secret, body)).await?;
        Ok((caller.clone(), signer.clone()))
    }

    async fn by_token(
        &self,
        token: &[u8],
        credential: &mut Option<String>,
    ) -> Result<Authenticated, AuthError> {
        let (hash, account) = (Token::hash(token), self.account.clone());
        let found = self
            .store
            .cached(&self.tokens, hash, move |tx, hash| {
                let token = Token::find(tx, hash)?.ok_or(AuthError::Unknown)?;
                let caller = match &token.holder {
                    Holder::User { id, .. } => Caller::user(&account, User::with_id(tx, id)?),
                    Holder::Session(id) => Caller::session(
                        tx,
                        &account,
                        id.clone(),
                        Session::find(tx, id)?.ok_or(AuthError::Unknown)?.grant,
                    )?,
                };
                Ok::<_, AuthError>((token, caller))
            })
            .await?;
        let (record, caller) = (*found).clone();
        *credential = Some(record.id.clone());
        if !record.is_valid(self.clock.now()) {
            return Err(AuthError::Unknown);
        }
        let token = Some(PresentedToken { record, value: token.to_vec().into() });
        Ok(Authenticated { caller, signature: None, token })
    }

    async fn by_peer(&self, peer: &Peer) -> Result<Caller, AuthError> {
        if super::is_administrator(peer.uid) {
            return Ok(Caller::administrator(&self.account, peer.uid));
        }
        let owned = peer.clone();
        let mut users = self.store.look_up(move |tx| User::of_peer(tx, &owned)).await?;
        match (users.pop(), users.is_empty()) {
            (None, _) => Ok(Caller::stranger(&self.account, peer.uid)),
            (Some(user), true) => Ok(Caller::user(&self.account, user)),
            (Some(_), false) => Err(AuthError::Ambiguous(format!(
                "the groups of uid {} belong to several users; map the uid to one user",
                peer.uid
            ))),
        }
    }
}
