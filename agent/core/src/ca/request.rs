//! What a caller asks to have signed: from a CSR, or from a public key and names.

use jiff::{SignedDuration, Timestamp};
use keyward_base::{clock, random};
use keyward_pki::algorithm::{Hash, SigningAlgorithm};
use keyward_pki::csr::Csr;
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use keyward_pki::passthrough::{ApiPassthrough, Requested};
use keyward_pki::public_key::PublicKey;
use keyward_pki::serial::Serial;
use keyward_pki::template::Template;
use keyward_pki::validity::Validity;

use crate::call::{Resource, Trail};
use crate::{Error, ErrorKind};

/// Certificates and CRLs start this long before they are made, for peers with slow clocks.
pub const BACKDATING: SignedDuration = SignedDuration::from_mins(60);

pub struct CertificateRequest {
    pub(super) template: &'static Template,
    pub(super) requested: Requested,
    pub(super) serial: Serial,
    pub(super) validity: Validity,
    pub(super) algorithm: SigningAlgorithm,
}

impl CertificateRequest {
    /// Verifies its signature. `input` is PEM or DER.
    pub fn parse_csr(input: &[u8]) -> Result<Csr, Error> {
        Csr::parse(input).map_err(malformed_csr)
    }

    /// `overrides` replace the CSR's subject and extensions, if the template allows.
    pub fn from_csr(
        template: &'static Template,
        csr: &Csr,
        overrides: Option<ApiPassthrough>,
        validity: Validity,
        algorithm: SigningAlgorithm,
    ) -> Result<Self, Error> {
        let requested = match overrides.filter(|_| template.takes_api_passthrough) {
            Some(overrides) => Requested::new(template, csr, overrides)
                .map_err(|fault| Error::invalid(format!("ApiPassthrough: {fault}")))?,
            None => Requested::new(template, csr, Default::default()).map_err(malformed_csr)?,
        };
        Self::new(template, requested, validity, algorithm)
            .ok_or_else(|| malformed_csr("it has neither a subject nor a subject alternative name"))
    }

    /// For a caller that has shown in some other way that it holds the key.
    pub fn from_key(
        template: &'static Template,
        key: PublicKey,
        subject: Name,
        names: &[GeneralName],
        validity: Validity,
        algorithm: SigningAlgorithm,
    ) -> Result<Self, Error> {
        let requested =
            Requested::for_key(template, key, subject, names).map_err(Error::invalid)?;
        Self::new(template, requested, validity, algorithm)
            .ok_or_else(|| Error::invalid("a certificate needs a subject or an alternative name"))
    }

    fn new(
        template: &'static Template,
        requested: Requested,
        validity: Validity,
        algorithm: SigningAlgorithm,
    ) -> Option<Self> {
        let has_name = !requested.subject.is_empty() || !requested.alternative_names.is_empty();
        let serial = Serial::from_random(random::bytes());
        has_name.then_some(Self { template, requested, serial, validity, algorithm })
    }

    pub(super) fn note_intention(&self, trail: &Trail) {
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
    pub(super) fn described(&self, asked: Resource, now: Timestamp) -> Resource {
        let start = clock::add(self.validity.not_before, BACKDATING).min(now);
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

fn malformed_csr(fault: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::MalformedCsr, format!("the CSR is refused: {fault}"))
}
