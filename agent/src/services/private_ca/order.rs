//! What an IssueCertificate request asks to have signed.

use jiff::Timestamp;
use keyward_base::{clock, random};
use keyward_pki::algorithm::{Hash, SigningAlgorithm};
use keyward_pki::csr::Csr;
use keyward_pki::passthrough::{ApiPassthrough, Requested};
use keyward_pki::serial::Serial;
use keyward_pki::template::Template;
use keyward_pki::validity::Validity;

use super::{validity, wire};
use crate::aws::ApiError;
use crate::services::{Resource, Trail};

pub struct Order {
    pub template: &'static Template,
    pub requested: Requested,
    pub serial: Serial,
    pub validity: Validity,
    pub algorithm: SigningAlgorithm,
}

impl Order {
    pub fn read(
        template: &'static Template,
        request: &wire::Issue,
        now: Timestamp,
    ) -> Result<Self, ApiError> {
        let malformed = |fault: &dyn std::fmt::Display| {
            ApiError::new("MalformedCSRException", format!("the CSR is refused: {fault}"))
        };
        let csr = Csr::parse(&request.csr.0).map_err(|fault| malformed(&fault))?;
        let invalid = |fault: &dyn std::fmt::Display| {
            ApiError::constraint(format!("ApiPassthrough: {fault}"))
        };
        let (api, uses_api) =
            match request.api_passthrough.as_ref().filter(|_| template.takes_api_passthrough) {
                Some(members) => {
                    let members: wire::ApiPassthrough =
                        keyward_base::json::parse(members.to_string().as_bytes())
                            .map_err(|fault| invalid(&fault))?;
                    (members.interpret().map_err(|fault| invalid(&fault))?, true)
                }
                None => (ApiPassthrough::default(), false),
            };
        let requested = Requested::new(template, &csr, api)
            .map_err(|fault| if uses_api { invalid(&fault) } else { malformed(&fault) })?;
        if requested.subject.is_empty() && requested.alternative_names.is_empty() {
            return Err(malformed(&"it has neither a subject nor a subject alternative name"));
        }
        let validity =
            validity::period(&request.validity, request.validity_not_before.as_ref(), now)?;
        let serial = Serial::from_random(random::bytes());
        Ok(Self { template, requested, serial, validity, algorithm: request.signing_algorithm })
    }

    pub fn note_intention(&self, trail: &Trail) {
        let Requested { subject, alternative_names, public_key, .. } = &self.requested;
        trail.note_intention("serial", self.serial);
        trail.note_intention("subject", subject);
        if !alternative_names.is_empty() {
            let names: Vec<_> = alternative_names.iter().map(ToString::to_string).collect();
            trail.note_intention("names", names.join(", "));
        }
        trail.note_intention("not_before", self.validity.not_before);
        trail.note_intention("not_after", self.validity.not_after);
        let key_hash = hex::encode(Hash::Sha256.digest(&public_key.to_der()));
        trail.note_intention("public_key_sha256", key_hash);
    }

    /// The usual backdating does not count towards the lifetime; any more does.
    pub fn described(&self, asked: Resource, now: Timestamp) -> Resource {
        let start = clock::add(self.validity.not_before, validity::BACKDATING).min(now);
        let asked = asked.with_key("keyward:Subject", &self.requested.subject).with_key(
            "keyward:LifetimeSeconds",
            self.validity.not_after.as_second() - start.as_second(),
        );
        self.requested
            .names()
            .into_iter()
            .fold(asked, |asked, name| asked.with_key("keyward:Names", name))
    }
}
