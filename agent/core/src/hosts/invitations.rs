//! What administrators do: invite or register a host, list them, and revoke one.

use jiff::SignedDuration;
use keyward_base::secret::SecretBytes;
use keyward_base::{clock, random};
use keyward_pki::certificate::Certificate;
use keyward_pki::crl::{Revocation, RevocationReason};
use keyward_store::{StoreError, Tx};

use super::host::resource;
use super::{Host, Hosts, Listener, State, Terms};
use crate::call::{Authorized, Call};
use crate::federation::HostRecords;
use crate::identity::roles::role_arn;
use crate::identity::sessions;
use crate::identity::tokens::Token;
use crate::{Error, ErrorKind, ca};

const SECRET_CHARS: usize = 43;
const TRUST_ENDORSEMENT_KEY: &str = "keyward:TrustEndorsementKey";
/// A certificate that is shorter may expire between two runs of the hourly timer.
const SAFE_LIFETIME: SignedDuration = SignedDuration::from_hours(6);

pub struct NewHost {
    pub name: String,
    pub ca_arn: String,
    /// Its name or its ARN.
    pub role: String,
    pub dns_names: Vec<String>,
    pub lifetime: SignedDuration,
    pub time_to_join: SignedDuration,
    pub endorsement_key: Option<String>,
    pub needs_attestation: bool,
    /// Without one, the host is admitted by its endorsement key alone.
    pub has_secret: bool,
    /// In place of the listener's.
    pub url: Option<String>,
}

pub struct Invitation {
    pub host: Host,
    pub url: String,
    pub roots: Vec<Certificate>,
    pub secret: Option<SecretBytes>,
}

/// One that is not stored yet.
pub struct Prepared {
    invitation: Invitation,
    records: HostRecords,
}

impl Hosts {
    /// The inviter needs every right that the host will use.
    pub async fn authorize_invitation<'a>(
        &self,
        call: &'a Call,
        new: NewHost,
    ) -> Result<Authorized<'a, Prepared>, Error> {
        let (account, name) = (call.account(), checked_name(new.name)?);
        let resource = resource(account, &name);
        call.require(call.action(), &resource)?;
        let endorsement_key = new.endorsement_key.as_deref().map(fingerprint).transpose()?;
        // A fingerprint could be of a key in software, so giving one is vouching for a TPM.
        call.require_those(&[(TRUST_ENDORSEMENT_KEY, endorsement_key.is_some())], &resource)?;
        let role_name = new.role.strip_prefix(&role_arn(account, "")).unwrap_or(&new.role);
        let records = HostRecords::prepare(&self.core, call, &new.ca_arn, role_name).await?;
        let secret = new.has_secret.then(|| {
            SecretBytes::from(random::text(random::ALPHANUMERIC, SECRET_CHARS).into_bytes())
        });
        let host = Host {
            id: random::uuid(),
            name,
            terms: Terms {
                region: call.region.clone(),
                ca_arn: new.ca_arn,
                role_arn: role_arn(account, role_name),
                anchor_id: records.anchor.id.clone(),
                profile_id: records.profile.id.clone(),
                dns_names: new.dns_names,
                lifetime_seconds: new.lifetime.as_secs(),
                needs_attestation: new.needs_attestation || endorsement_key.is_some(),
            },
            secret_hash: secret.as_ref().map(secret_hash),
            endorsement_key,
            invited_by: call.caller.arn.clone(),
            created_at: call.now,
            join_by: clock::add(call.now, new.time_to_join),
            membership: None,
            last_contact: None,
            revoked_at: None,
        };
        self.cas.check_order(call, &host.terms.ca_arn, &host.order()).await?;
        self.check_can_join(&host)?;
        let (url, roots) = self.address(new.url)?;
        note_terms(call, &host);
        if new.lifetime < SAFE_LIFETIME {
            call.warn(
                "a host with certificates of under 6 hours must renew more often than hourly"
                    .into(),
            );
        }
        let invitation = Invitation { host, url, roots, secret };
        Ok(call.authorize(resource).await?.on(Prepared { invitation, records }))
    }

    /// It takes the place of an earlier invitation for the name, or of a revoked host. Replacing
    /// another's open invitation takes the right to withdraw it.
    pub async fn invite(&self, allowed: Authorized<'_, Prepared>) -> Result<Invitation, Error> {
        let (allowed, Prepared { invitation, records }) = allowed.split();
        let call = allowed.call();
        let may_withdraw =
            call.require("keyward:RevokeHost", &resource(call.account(), &invitation.host.name));
        let store = move |tx: &Tx<'_>, _: &_| {
            let host = &invitation.host;
            match Host::named(tx, &host.name)? {
                Some(old) if old.membership.is_some() && old.revoked_at.is_none() => {
                    return Err(exists(format!(
                        "the host {} has joined; revoke it first",
                        old.name
                    )));
                }
                Some(old)
                    if old.state(host.created_at) == State::Invited
                        && old.invited_by != host.invited_by =>
                {
                    may_withdraw?;
                    old.delete(tx)?
                }
                old => old.iter().try_for_each(|old| old.delete(tx))?,
            }
            let registration = host.endorsement_key.as_ref().filter(|_| host.secret_hash.is_none());
            if let Some(rival) = registration.map_or(Ok(None), |key| Host::registered(tx, key))? {
                return Err(exists(format!(
                    "that endorsement key is registered for the host {}",
                    rival.name
                )));
            }
            records.ensure(tx)?;
            Ok(host.save(tx).map(|()| invitation)?)
        };
        allowed.commit(store).await
    }

    /// By name.
    pub async fn list(
        &self,
        _: Authorized<'_>,
        after: String,
        limit: u32,
    ) -> Result<Vec<Host>, Error> {
        Ok(self.core.store.read(move |tx| Host::page(tx, &after, limit)).await?)
    }

    pub async fn authorize<'a>(
        &self,
        call: &'a Call,
        name: String,
    ) -> Result<Authorized<'a, HostName>, Error> {
        Ok(call.authorize(resource(call.account(), &name)).await?.on(HostName(name)))
    }

    /// Ends its certificates, sessions and renewals in one transaction, or withdraws its invitation.
    /// Returns the serials.
    pub async fn revoke(
        &self,
        allowed: Authorized<'_, HostName>,
        reason: RevocationReason,
    ) -> Result<Vec<String>, Error> {
        let (allowed, HostName(name)) = allowed.split();
        let revocation = Revocation { at: allowed.call().now, reason };
        let revoke = move |tx: &Tx<'_>, _: &_| {
            let host = Host::named(tx, &name)?
                .ok_or_else(|| Error::not_found(format!("there is no host named {name:?}")))?;
            let serials = host.serials(tx)?;
            for serial in &serials {
                ca::revoke_if_valid(
                    tx,
                    &host.terms.ca_arn,
                    serial.parse().map_err(StoreError::corrupt)?,
                    revocation,
                )?;
            }
            sessions::end_all_of(tx, &host.id)?;
            match host.membership {
                Some(_) => {
                    Host { revoked_at: host.revoked_at.or(Some(revocation.at)), ..host }.save(tx)?
                }
                None => host.delete(tx)?,
            }
            Ok(serials)
        };
        let serials = allowed.commit(revoke).await?;
        self.cas.crls.changed.notify_one();
        allowed.call().trail.note("serials", serials.join(", "));
        Ok(serials)
    }

    fn check_can_join(&self, host: &Host) -> Result<(), Error> {
        match host.endorsement_key {
            None if host.secret_hash.is_none() => Err(Error::invalid(
                "a host without a secret needs the fingerprint of its endorsement key",
            )),
            None if host.terms.needs_attestation && self.manufacturers.is_empty() => {
                Err(Error::invalid(
                    "attestation needs the fingerprint of an endorsement key, or hosts.manufacturer_roots in the agent's configuration",
                ))
            }
            _ => Ok(()),
        }
    }

    fn address(&self, given: Option<String>) -> Result<(String, Vec<Certificate>), Error> {
        let lacking = |what| Error::new(ErrorKind::Inapplicable, what);
        let Listener { url, roots } = self.listener.lock().clone().ok_or_else(|| {
            lacking("hosts join over TLS, and this agent has no TLS listener with a certificate; see [listen.tls]")
        })?;
        let url = given.or(url).ok_or_else(|| {
            lacking("the agent does not know its own address; set listen.tls.url")
        })?;
        Ok((url, roots))
    }
}

/// A call that may act on the host of this name, whether or not there is one.
pub struct HostName(String);

pub(super) fn secret_hash(secret: &SecretBytes) -> String {
    hex::encode(Token::hash(secret.expose()))
}

fn note_terms(call: &Call, Host { terms, endorsement_key, join_by, .. }: &Host) {
    call.trail.note("ca", &terms.ca_arn);
    call.trail.note("role", &terms.role_arn);
    call.trail.note("names", terms.dns_names.join(", "));
    call.trail.note("needs_attestation", terms.needs_attestation);
    call.trail.note("join_by", format!("{join_by:.0}"));
    endorsement_key.iter().for_each(|key| call.trail.note("endorsement_key", key));
}

/// It becomes a common name and the name of sessions.
fn checked_name(name: String) -> Result<String, Error> {
    let is_plain =
        |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"._-".contains(&byte);
    if name.starts_with(char::is_alphanumeric) && name.bytes().all(is_plain) {
        return Ok(name);
    }
    Err(Error::invalid(
        "a host's name holds only lower-case letters, digits and . _ -, and starts with a letter or digit",
    ))
}

/// As this agent or OpenSSL prints it.
fn fingerprint(text: &str) -> Result<String, Error> {
    let digits = text.trim().to_ascii_lowercase().trim_start_matches("sha256:").replace(':', "");
    match digits.len() == 64 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        true => Ok(digits),
        false => Err(Error::invalid(
            "a fingerprint has 64 hexadecimal digits; `keyward host fingerprint` prints it",
        )),
    }
}

fn exists(message: String) -> Error {
    Error::new(ErrorKind::AlreadyExists, message)
}
