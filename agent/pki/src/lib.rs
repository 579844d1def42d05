//! CSRs, certificates, templates, CRLs and path checks. Nothing here does I/O or reads a clock.

pub mod algorithm;
pub mod asn1;
pub mod certificate;
pub mod chain;
pub mod crl;
pub mod csr;
pub mod draft;
pub mod extension;
pub mod general_name;
pub mod name;
pub mod name_constraints;
pub mod ocsp;
pub mod passthrough;
pub mod path;
pub mod pem;
pub mod policies;
pub mod public_key;
pub mod received_crl;
pub mod serial;
pub mod signed;
pub mod syntax;
pub mod template;
pub mod tpm;
pub mod validity;

/// Says what is wrong with an input, in words for the person who supplied it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

impl Malformed {
    pub fn new(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }
}

impl From<der::Error> for Malformed {
    fn from(error: der::Error) -> Self {
        Self(format!("it is not valid DER ({error})"))
    }
}
