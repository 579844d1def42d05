//! The challenge that only one TPM can answer, and the check of the answer.

use jiff::{SignedDuration, Timestamp};
use keyward_base::secret::SecretBytes;
use keyward_base::{clock, random};
use keyward_pki::public_key::PublicKey;
use keyward_pki::tpm::{self, AttestationKey, Certification, Credential, EndorsementKey};
use keyward_store::{StoreError, Tx};

use super::host::{resource, unknown_invitation};
use super::invitations::secret_hash;
use super::{Admitted, Host, Hosts, queries};
use crate::Error;
use crate::call::{Authorized, Call, Trail};

const LIFETIME: SignedDuration = SignedDuration::from_mins(5);
/// In one lifetime. Whoever knows a registered endorsement key can ask for them.
const MAX_CHALLENGES: i64 = 16;
const SECRET_BYTES: usize = 32;

pub struct ChallengeRequest {
    pub secret: Option<SecretBytes>,
    pub endorsement_keys: Vec<OfferedKey>,
    /// A `TPMT_PUBLIC`.
    pub attestation_key: Vec<u8>,
}

pub struct OfferedKey {
    /// A `TPMT_PUBLIC`.
    pub public_area: Vec<u8>,
    pub certificate: Option<Vec<u8>>,
}

/// A host, and the challenge that it gets, or why it has to join without attestation.
pub struct Challenged {
    host: Host,
    outcome: Result<(Challenge, Expected), String>,
}

pub struct Challenge {
    pub id: String,
    /// Of the endorsement key that it is for, among those offered.
    pub position: usize,
    pub credential: Credential,
    pub nonce: Vec<u8>,
}

pub struct Answer {
    pub challenge_id: String,
    /// What the TPM has recovered from the credential.
    pub secret: SecretBytes,
    pub certification: Certification,
}

stored! {
    "camelCase":

    pub(super) struct Expected {
        endorsement_key: String,
        /// These are in hex.
        attestation_key: String,
        nonce: String,
        secret_hash: String,
    }
}

impl Hosts {
    /// Every refusal comes from here, where it counts as an anonymous caller's.
    pub async fn authenticate_challenge(
        &self,
        request: ChallengeRequest,
        trail: &Trail,
    ) -> Result<Admitted<Challenged>, Error> {
        let parse = |offered: &OfferedKey| {
            EndorsementKey::parse(&offered.public_area)
                .map_err(|fault| refused("an endorsement key", fault))
        };
        let keys = request.endorsement_keys.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        let fingerprints: Vec<_> = keys.iter().map(EndorsementKey::fingerprint).collect();
        trail.note("endorsement_keys", fingerprints.join(", "));
        let (hash, now) = (request.secret.as_ref().map(secret_hash), self.core.clock.now());
        let find = move |tx: &Tx<'_>| {
            let host = find_host(tx, hash.as_deref(), &fingerprints)?;
            require_room(tx, &host, now).map(|()| host)
        };
        let host = self.core.store.read(find).await?;
        trail.note("host", &host.name);
        host.require_open(now)?;
        let outcome = match self.first_trusted(&host, &keys, &request.endorsement_keys, now) {
            Ok((position, key)) => Ok(new_challenge(position, key, &request.attestation_key)?),
            Err(why) if host.terms.needs_attestation || host.is_attested() => {
                return Err(Error::denied(why));
            }
            Err(why) => Err(why),
        };
        self.admit(&host.clone(), "invited-host", Challenged { host, outcome })
    }

    pub async fn authorize_challenge<'a>(
        &self,
        call: &'a Call,
        challenged: &'a Challenged,
    ) -> Result<Authorized<'a, &'a Challenged>, Error> {
        Ok(call.authorize(resource(call.account(), &challenged.host.name)).await?.on(challenged))
    }

    /// The inner error says why this TPM cannot be attested, where that is not demanded.
    pub async fn challenge<'a>(
        &self,
        allowed: Authorized<'a, &'a Challenged>,
    ) -> Result<Result<&'a Challenge, &'a str>, Error> {
        let (allowed, Challenged { host, outcome }) = allowed.split();
        // A request that gets no challenge counts towards the limit too.
        let (id, expected) = match outcome {
            Ok((challenge, expected)) => (challenge.id.clone(), Some(expected.clone())),
            Err(_) => (random::uuid(), None),
        };
        let (host_id, now) = (host.id.clone(), allowed.call().now);
        let store = move |tx: &Tx<'_>, _: &_| {
            let host = Host::with_id(tx, &host_id)?.ok_or_else(unknown_invitation)?;
            require_room(tx, &host, now)?;
            Ok(host.add_challenge(tx, &id, expected.as_ref(), clock::add(now, LIFETIME))?)
        };
        allowed.commit(store).await?;
        Ok(outcome.as_ref().map(|(challenge, _)| challenge).map_err(String::as_str))
    }

    /// Uses up the challenge. Returns the id of its host, and the fingerprint of the endorsement key
    /// whose TPM holds `key`.
    pub(super) async fn check_answer(
        &self,
        answer: &Answer,
        key: &PublicKey,
    ) -> Result<(String, String), Error> {
        let (id, now) = (answer.challenge_id.clone(), self.core.clock.now());
        let spent = || Error::denied("the challenge is unknown, has expired, or has been tried");
        // Read first, so that an invented id costs no write.
        let found = self.core.store.read(move |tx| queries::open_challenge(tx, &id, now)).await?;
        let ((host_id, expected), id) = (found.ok_or_else(spent)?, answer.challenge_id.clone());
        if !self.core.store.write(move |tx| queries::use_up_challenge(tx, &id)).await? {
            return Err(spent());
        }
        let hash = |text: String| SecretBytes::from(text.into_bytes());
        if hash(secret_hash(&answer.secret)) != hash(expected.secret_hash) {
            return Err(Error::denied(
                "the challenge's secret is wrong, so the attestation key is not in that TPM",
            ));
        }
        let stored = |text: &str| hex::decode(text).map_err(StoreError::corrupt);
        let signer = AttestationKey::parse(&stored(&expected.attestation_key)?)
            .map_err(StoreError::corrupt)?;
        if answer.certification.verify(&signer, &stored(&expected.nonce)?).map_err(Error::denied)?
            != *key
        {
            return Err(Error::denied(
                "the CSR is for another key than the one that the TPM has certified",
            ));
        }
        Ok((host_id, expected.endorsement_key))
    }

    /// A fingerprint in the invitation is the only way in: a manufacturer cannot stand in for it.
    fn first_trusted<'a>(
        &self,
        host: &Host,
        keys: &'a [EndorsementKey],
        offered: &[OfferedKey],
        now: Timestamp,
    ) -> Result<(usize, &'a EndorsementKey), String> {
        if let Some(wanted) = &host.endorsement_key {
            let found = keys.iter().enumerate().find(|(_, key)| key.fingerprint() == *wanted);
            return found
                .ok_or_else(|| "the invitation is for another TPM's endorsement key".into());
        }
        if self.manufacturers.is_empty() {
            return Err(
                "the invitation names no endorsement key, and the agent trusts no manufacturer"
                    .into(),
            );
        }
        let mut why = "the TPM has no endorsement certificate".to_owned();
        for (position, (key, offered)) in keys.iter().zip(offered).enumerate() {
            let check =
                |der| tpm::check_endorsement_certificate(der, key, &self.manufacturers, now);
            match offered.certificate.as_deref().map(check) {
                Some(Ok(())) => return Ok((position, key)),
                Some(Err(fault)) => {
                    why = format!("the endorsement certificate is refused: {fault}")
                }
                None => {}
            }
        }
        Err(why)
    }
}

fn find_host(
    tx: &Tx<'_>,
    secret_hash: Option<&str>,
    fingerprints: &[String],
) -> Result<Host, Error> {
    if let Some(hash) = secret_hash {
        return Host::with_secret_hash(tx, hash)?.ok_or_else(unknown_invitation);
    }
    let found =
        fingerprints.iter().find_map(|key| Host::registered(tx, key).transpose()).transpose()?;
    found.ok_or_else(|| Error::denied("no host is registered with an endorsement key of this TPM"))
}

fn require_room(tx: &Tx<'_>, host: &Host, now: Timestamp) -> Result<(), Error> {
    match host.count_challenges(tx, now)? < MAX_CHALLENGES {
        true => Ok(()),
        false => Err(Error::throttled(
            "this host has had too many challenges; try again in five minutes",
        )),
    }
}

fn new_challenge(
    position: usize,
    endorsement: &EndorsementKey,
    attestation: &[u8],
) -> Result<(Challenge, Expected), Error> {
    let signer = AttestationKey::parse(attestation)
        .map_err(|fault| refused("the attestation key", fault))?;
    let (secret, nonce) = (SecretBytes::random(SECRET_BYTES), random::bytes::<SECRET_BYTES>());
    let credential = tpm::make_credential(endorsement, &signer, &secret).map_err(Error::denied)?;
    let expected = Expected {
        endorsement_key: endorsement.fingerprint(),
        attestation_key: hex::encode(attestation),
        nonce: hex::encode(nonce),
        secret_hash: secret_hash(&secret),
    };
    Ok((Challenge { id: random::uuid(), position, credential, nonce: nonce.into() }, expected))
}

fn refused(what: &str, fault: keyward_pki::Malformed) -> Error {
    Error::denied(format!("{what} is refused: {fault}"))
}
