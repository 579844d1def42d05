//! The verifier's side of TPM 2.0 attestation, which needs no TPM.
//!
//! Three links prove that a key is in a certain TPM: the endorsement key is trusted, the
//! attestation key is beside it ([`make_credential`]), and that key vouches for the third
//! ([`Certification`]).

mod certification;
mod credential;
mod endorsement;
mod public_area;
mod reader;
#[cfg(test)]
mod tests;

pub use certification::Certification;
pub use credential::{Credential, make_credential};
pub use endorsement::check_endorsement_certificate;
pub use public_area::{AttestationKey, EndorsementKey, PublicArea};
