//! A manufacturer's certificate for an endorsement key.

use der::asn1::ObjectIdentifier;
use jiff::Timestamp;
use x509_cert::ext::pkix::KeyUsages;

use super::EndorsementKey;
use crate::certificate::Certificate;
use crate::general_name::GeneralName;
use crate::{Malformed, path};

const TPM_MANUFACTURER: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.2.1");

/// Passes if one of `authorities` says that `key` is a TPM's. Revocation is not checked.
pub fn check_endorsement_certificate(
    der: &[u8],
    key: &EndorsementKey,
    authorities: &[Certificate],
    now: Timestamp,
) -> Result<(), Malformed> {
    let certificate = Certificate::from_der(der.to_vec())?;
    if certificate.public_key != key.0.key {
        return Err(Malformed::new("it is for another key"));
    }
    // A manufacturer's CA may also certify keys that are in no TPM.
    let names_tpm = certificate.extensions.alternative_names()?.iter().any(|name| {
        matches!(name, GeneralName::Directory(name) if name.values(TPM_MANUFACTURER).next().is_some())
    });
    let is_for_decryption = certificate.allows(KeyUsages::KeyEncipherment)?
        || certificate.allows(KeyUsages::KeyAgreement)?;
    let is_ca = certificate.basic_constraints()?.is_some_and(|constraints| constraints.ca);
    if !names_tpm || !is_for_decryption || is_ca {
        return Err(Malformed::new("it is not the certificate of an endorsement key"));
    }
    path::validate(&certificate, &[], authorities, now).map(drop)
}
