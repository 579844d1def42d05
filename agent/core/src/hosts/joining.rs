//! Trading an invitation, or a TPM's proof, for a host's first certificate.

use keyward_base::secret::SecretBytes;
use keyward_pki::certificate::Certificate;
use keyward_pki::public_key::PublicKey;
use keyward_store::{StoreError, Tx};

use super::host::{resource, unknown_invitation, used};
use super::invitations::secret_hash;
use super::{Admitted, Answer, Host, Hosts, Membership};
use crate::Error;
use crate::ca::{self, CertificateRequest, Issued, Record};
use crate::call::{Call, Resource, Trail};

pub struct JoinRequest {
    pub secret: Option<SecretBytes>,
    /// It proves the key. The names in it count for nothing.
    pub csr: Vec<u8>,
    pub answer: Option<Answer>,
}

/// One who has shown all that the host's invitation demands.
#[derive(Clone)]
pub struct Joiner {
    host_id: String,
    key: PublicKey,
    /// The endorsement key of the TPM that holds `key`, if that has been proved.
    proven: Option<String>,
}

/// What a host gets when it joins or renews.
pub struct Enrolled {
    pub host: Host,
    pub issued: Issued,
    /// What verifies the agent now. `None` if this agent has no TLS listener.
    pub roots: Option<Vec<Certificate>>,
}

impl Hosts {
    pub async fn authenticate_joiner(
        &self,
        request: JoinRequest,
        trail: &Trail,
    ) -> Result<Admitted<Joiner>, Error> {
        let hash = request.secret.as_ref().map(secret_hash);
        let find = move |tx: &Tx<'_>| {
            hash.map(|hash| Host::with_secret_hash(tx, &hash)?.ok_or_else(unknown_invitation))
                .transpose()
        };
        let invited = self.core.store.read(find).await?;
        invited.iter().for_each(|host| trail.note("host", &host.name));
        let key = CertificateRequest::parse_csr(&request.csr)?.public_key().clone();
        let answered = match &request.answer {
            Some(answer) => Some(self.check_answer(answer, &key).await?),
            None => None,
        };
        let host = match (invited, &answered) {
            (Some(host), Some((id, _))) if *id != host.id => {
                return Err(Error::denied("the challenge is another host's"));
            }
            (Some(host), _) => host,
            (None, Some((id, _))) => {
                let id = id.clone();
                let found = self.core.store.read(move |tx| Host::with_id(tx, &id)).await?;
                found.filter(|host| host.secret_hash.is_none()).ok_or_else(unknown_invitation)?
            }
            (None, None) => {
                return Err(Error::denied(
                    "a host without a secret must prove that its key is in its TPM",
                ));
            }
        };
        trail.note("host", &host.name);
        let joiner =
            Joiner { host_id: host.id.clone(), key, proven: answered.map(|(_, proven)| proven) };
        joiner.check(&host, self.core.clock.now())?;
        self.admit(&host, "invited-host", joiner)
    }

    /// Of several that try at once, one is recorded. Its key alone gets the certificate again.
    pub async fn join(&self, call: &Call, joiner: &Joiner) -> Result<Enrolled, Error> {
        let (reader, now) = (joiner.clone(), call.now);
        let host = self.core.store.read(move |tx| reader.host(tx, now)).await?;
        call.require(call.action(), &resource(call.account(), &host.name))?;
        joiner.proven.iter().for_each(|key| call.trail.note("endorsement_key", key));
        if let Some(newest) = self.newest_certificate(call, &host).await? {
            return self.enrolled(&host.id, newest).await;
        }
        let allowed = self
            .cas
            .authorize_order(call, &host.terms.ca_arn, &host.order(), joiner.key.clone())
            .await?;
        let joiner = joiner.clone();
        let admit = move |tx: &Tx<'_>, record: &Record| {
            let host = joiner.host(tx, now)?;
            if host.membership.is_some() {
                return Err(Error::write_conflict());
            }
            let membership = Membership {
                key: joiner.key.fingerprint(),
                is_attested: joiner.proven.is_some(),
                since: now,
                serial: record.serial.to_string(),
                expires_at: record.validity.not_after,
            };
            let host = Host {
                membership: Some(membership),
                endorsement_key: joiner.proven,
                last_contact: Some(now),
                ..host
            };
            Ok(host.save(tx).and_then(|()| host.add_certificate(tx, record))?)
        };
        self.enrolled(&host.id, self.cas.issue_and(allowed, None, admit).await?).await
    }

    /// `None` if it has not joined.
    pub(super) async fn newest_certificate(
        &self,
        call: &Call,
        host: &Host,
    ) -> Result<Option<Issued>, Error> {
        let Some(member) = &host.membership else { return Ok(None) };
        let ca = self
            .cas
            .authorize_with(call, &host.terms.ca_arn, Resource::default(), &[ca::READ])
            .await?;
        let issued = self
            .cas
            .certificate(ca, Some(member.serial.parse().map_err(StoreError::corrupt)?))
            .await?;
        match issued.record.revocation {
            Some(_) => Err(Error::denied("the host's certificate has been revoked")),
            None => Ok(Some(issued)),
        }
    }

    pub(super) async fn enrolled(&self, host_id: &str, issued: Issued) -> Result<Enrolled, Error> {
        let id = host_id.to_owned();
        let host = self
            .core
            .store
            .read(move |tx| Host::with_id(tx, &id))
            .await?
            .ok_or_else(unknown_invitation)?;
        Ok(Enrolled {
            host,
            issued,
            roots: self.listener.lock().clone().map(|listener| listener.roots),
        })
    }
}

impl Joiner {
    /// As it is in this transaction.
    fn host(&self, tx: &Tx<'_>, now: jiff::Timestamp) -> Result<Host, Error> {
        let host = Host::with_id(tx, &self.host_id)?.ok_or_else(unknown_invitation)?;
        self.check(&host, now).map(|()| host)
    }

    fn check(&self, host: &Host, now: jiff::Timestamp) -> Result<(), Error> {
        host.require_open(now)?;
        if host.membership.as_ref().is_some_and(|member| member.key != self.key.fingerprint()) {
            return Err(used());
        }
        let needs_proof = host.terms.needs_attestation || host.is_attested();
        let is_another = host.endorsement_key.is_some() && host.endorsement_key != self.proven;
        if (needs_proof && self.proven.is_none()) || is_another {
            return Err(Error::denied(
                "the invitation demands proof that the key is in the host's TPM",
            ));
        }
        Ok(())
    }
}
