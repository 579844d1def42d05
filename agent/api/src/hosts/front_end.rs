//! The calls of a host. It proves an invitation, its TPM or its certificate, and has no other credential.

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, Response};
use keyward_base::bounded::Blob;
use keyward_base::clock::{Clock, SystemClock};
use keyward_core::call::{Call, Effect};
use keyward_core::federation::{Anchor, Content, Profile};
use keyward_core::hosts::{
    self, Admitted, Answer, ChallengeRequest, Challenged, Enrolled, JoinRequest, Joiner,
    OfferedKey, Renewer,
};
use keyward_core::{Error, ErrorKind, Services};
use keyward_pki::certificate::Certificate;
use keyward_pki::tpm::Certification;

use super::{API, CODES, wire};
use crate::auth::x509;
use crate::aws::Failure;
use crate::aws::json_protocol::{self, TARGET_HEADER, decode, encode};
use crate::aws::members::Empty;
use crate::pipeline::{Admission, Arrival, FrontEnd};

/// It is parsed before anyone is authenticated.
const MAX_BODY_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub enum HostRequest {
    Challenge,
    Join,
    Renew,
}

pub enum Proof {
    Challenge(Box<Challenged>),
    Join(Box<Joiner>),
    Renew(Box<Renewer>),
}

impl HostRequest {
    pub const ALL: [Self; 3] = [Self::Challenge, Self::Join, Self::Renew];

    pub fn of(head: &Parts) -> Option<Self> {
        let target = head.headers.get(TARGET_HEADER)?.to_str().ok()?;
        let name = target.strip_prefix(API.target)?.strip_prefix('.')?;
        Self::ALL
            .into_iter()
            .find(|one| one.name() == name && head.method == Method::POST && head.uri.path() == "/")
    }

    pub fn name(&self) -> &str {
        self.action().trim_start_matches("keyward:")
    }
}

impl FrontEnd for HostRequest {
    type Proof = Proof;
    type Reply = Vec<u8>;

    const IS_LIMITED_BY_SOURCE: bool = true;

    fn action(&self) -> &str {
        match self {
            Self::Challenge => hosts::CHALLENGE,
            Self::Join => hosts::JOIN,
            Self::Renew => hosts::RENEW,
        }
    }

    async fn authenticate(&self, arrival: &Arrival<'_>) -> Result<Admission<Proof>, Error> {
        let (hosts, Arrival { head, body, trail, .. }) = (&arrival.services.hosts, arrival);
        if body.len() > MAX_BODY_BYTES {
            return Err(Error::new(
                ErrorKind::BodyTooLarge,
                format!("a host's request may have at most {MAX_BODY_BYTES} bytes"),
            ));
        }
        Ok(match self {
            Self::Challenge => admission(
                hosts.authenticate_challenge(challenge_request(decode(body)?), trail).await?,
                Proof::Challenge,
            ),
            Self::Join => admission(
                hosts.authenticate_joiner(join_request(decode(body)?), trail).await?,
                Proof::Join,
            ),
            Self::Renew => {
                // Clients sign with the real time, whatever time the services are given.
                let presented =
                    x509::verify(head, body, SystemClock.now()).map_err(Error::denied)?;
                if presented.scope.service != API.service {
                    return Err(Error::denied("the signature is for another service"));
                }
                let Empty {} = decode(body)?;
                admission(
                    hosts.authenticate_renewer(presented.certificate, trail).await?,
                    Proof::Renew,
                )
            }
        })
    }

    async fn perform(
        &self,
        arrival: &Arrival<'_>,
        call: &Call,
        proof: &Proof,
    ) -> Result<Vec<u8>, Error> {
        let (services, hosts) = (arrival.services, &arrival.services.hosts);
        match proof {
            Proof::Challenge(challenged) => {
                match hosts.challenge(hosts.authorize_challenge(call, challenged).await?).await? {
                    Ok(challenge) => encode(&wire::Challenge {
                        challenge_id: challenge.id.clone(),
                        endorsement_key_index: challenge.position,
                        credential_blob: Blob(challenge.credential.blob.clone()),
                        encrypted_seed: Blob(challenge.credential.encrypted_seed.clone()),
                        nonce: Blob(challenge.nonce.clone()),
                    }),
                    Err(reason) => encode(&wire::NoChallenge { reason: reason.into() }),
                }
            }
            Proof::Join(joiner) => encode(&describe(services, hosts.join(call, joiner).await?)),
            Proof::Renew(renewer) => encode(&describe(services, hosts.renew(call, renewer).await?)),
        }
    }

    fn error_code(&self, kind: ErrorKind) -> &'static str {
        Failure::code(kind, CODES)
    }

    fn respond(&self, outcome: Result<Vec<u8>, Error>, request_id: &str) -> Response<Bytes> {
        json_protocol::response(outcome.map_err(|error| Failure::new(error, CODES)), request_id)
    }
}

fn admission<P>(
    Admitted { caller, region, proof }: Admitted<P>,
    wrap: fn(Box<P>) -> Proof,
) -> Admission<Proof> {
    Admission { caller, region, effect: Effect::Changes, proof: Ok(wrap(proof.into())) }
}

fn challenge_request(members: wire::ChallengeHost) -> ChallengeRequest {
    let offered = |key: wire::EndorsementKey| OfferedKey {
        public_area: key.public_area.0,
        certificate: key.certificate.map(|der| der.0),
    };
    ChallengeRequest {
        secret: members.secret.map(|secret| secret.0),
        endorsement_keys: members.endorsement_keys.0.into_iter().map(offered).collect(),
        attestation_key: members.attestation_key.0,
    }
}

fn join_request(members: wire::JoinHost) -> JoinRequest {
    let answer = members.attestation.map(|given| Answer {
        challenge_id: given.challenge_id.0,
        secret: given.secret.0,
        certification: Certification {
            public_area: given.public_area.0,
            statement: given.statement.0,
            signature: given.signature.0,
        },
    });
    JoinRequest { secret: members.secret.map(|secret| secret.0), csr: members.csr.0, answer }
}

fn describe(services: &Services, Enrolled { host, issued, roots }: Enrolled) -> wire::Enrolled {
    let arn = |kind, id| services.federation.arn(&host.terms.region, kind, id);
    wire::Enrolled {
        attested: host.is_attested(),
        certificate: issued.certificate_pem(),
        certificate_chain: issued.chain_pem(),
        trust_bundle: roots.map(|roots| roots.iter().map(Certificate::to_pem).collect()),
        trust_anchor_arn: arn(Anchor::KIND, &host.terms.anchor_id),
        profile_arn: arn(Profile::KIND, &host.terms.profile_id),
        name: host.name,
        region: host.terms.region,
        role_arn: host.terms.role_arn,
    }
}
