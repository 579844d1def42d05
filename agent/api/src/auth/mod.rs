//! Finds the credentials in a request, and has the core check them.

pub mod sigv4;
pub mod x509;

use hyper::header::AUTHORIZATION;
use keyward_base::clock::{Clock, SystemClock};
use keyward_core::identity::tokens::PresentedToken;
use keyward_core::identity::{Caller, Origin, Signer, credentials, unknown_credentials};
use keyward_core::{Error, ErrorKind};
use sigv4::SignedRequest;

use crate::pipeline::Arrival;

pub const TOKEN_HEADER: &str = "x-vault-token";

/// How a caller has proved who it is.
pub enum Credential {
    Signature(Signer, Scope),
    Token(PresentedToken),
    /// The kernel names the process at the other end of the socket.
    Peer,
}

/// What a signature was made for.
#[derive(Clone, Debug)]
pub struct Scope {
    pub region: String,
    pub service: String,
}

/// Credentials in the request come before the peer's, and bad ones never fall back to those.
pub async fn authenticate(arrival: &Arrival<'_>) -> Result<(Caller, Credential), Error> {
    let Arrival { services, origin, head, trail, .. } = arrival;
    let mut tokens: Vec<_> =
        head.headers.get_all(TOKEN_HEADER).iter().map(|value| value.as_bytes()).collect();
    let mut signatures = Vec::new();
    for value in head.headers.get_all(AUTHORIZATION) {
        match value.as_bytes().split_at_checked("Bearer ".len()) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => tokens.push(token),
            _ => signatures.push(SignedRequest::from_header(head, value)?),
        }
    }
    signatures.extend(SignedRequest::from_query(head)?);
    tokens.dedup();

    let (caller, credential) = match (&signatures[..], &tokens[..], origin) {
        ([signed], [], _) => by_signature(arrival, signed).await?,
        ([], [token], _) => {
            let (caller, token) = services.authenticator.by_token(token, trail).await?;
            (caller, Credential::Token(token))
        }
        ([], [], _) if sigv4::session_token(head).is_some() => return Err(unknown_credentials()),
        ([], [], Origin::Socket(peer)) => {
            (services.authenticator.by_peer(peer).await?, Credential::Peer)
        }
        ([], [], _) => return Err(missing_credentials()),
        _ => return Err(Error::denied("the request carries more than one credential")),
    };
    trail.set_caller(&caller);
    Ok((caller, credential))
}

/// As [`authenticate`], for every API but Vault's.
pub async fn authenticate_outside_vault(
    arrival: &Arrival<'_>,
) -> Result<(Caller, Option<Scope>), Error> {
    match authenticate(arrival).await? {
        (_, Credential::Token(token)) if token.record.is_from_login() => {
            Err(Error::denied("a login's token works only on the Vault API"))
        }
        (caller, Credential::Signature(_, scope)) => Ok((caller, Some(scope))),
        (caller, Credential::Token(_) | Credential::Peer) => Ok((caller, None)),
    }
}

pub fn missing_credentials() -> Error {
    Error::new(ErrorKind::MissingCredentials, "the request carries no credentials")
}

async fn by_signature(
    arrival: &Arrival<'_>,
    signed: &SignedRequest<'_>,
) -> Result<(Caller, Credential), Error> {
    let id = &signed.access_key_id;
    if credentials::looks_like_id(id) {
        arrival.trail.set_credential(id);
    }
    // Clients sign with the real time, whatever time the services are given.
    signed.check_time(SystemClock.now())?;
    let token = sigv4::session_token(signed.request);
    let verify = |secret: &_| Ok(signed.verify(secret, arrival.body)?);
    let (caller, signer) =
        arrival.services.authenticator.by_signature(id, token.as_deref(), verify).await?;
    Ok((caller, Credential::Signature(signer, signed.scope.clone())))
}
