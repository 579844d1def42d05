//! Certificate revocation lists (RFC 5280, section 5).

use const_oid::AssociatedOid;
use der::asn1::{OctetString, Uint};
use der::{Any, Encode, Sequence};
use jiff::Timestamp;
use keyward_base::named_enum;
use spki::AlgorithmIdentifierOwned;
use x509_cert::Version;
use x509_cert::crl::RevokedCert;
use x509_cert::ext::pkix::{CrlNumber, CrlReason};
use x509_cert::time::Time;

use super::Malformed;
use super::algorithm::SigningAlgorithm;
use super::certificate::Certificate;
use super::extension::{Extension, Extensions};
use super::serial::Serial;
use super::signed::Unsigned;
use super::validity::encode_time;

named_enum! {
    pub enum RevocationReason {
        Unspecified = "UNSPECIFIED",
        KeyCompromise = "KEY_COMPROMISE",
        CaCompromise = "CERTIFICATE_AUTHORITY_COMPROMISE",
        AffiliationChanged = "AFFILIATION_CHANGED",
        Superseded = "SUPERSEDED",
        CessationOfOperation = "CESSATION_OF_OPERATION",
        PrivilegeWithdrawn = "PRIVILEGE_WITHDRAWN",
        AaCompromise = "A_A_COMPROMISE",
    }
}

impl RevocationReason {
    /// RFC 5280, section 5.3.1: an unspecified reason is left out.
    pub(super) fn code(self) -> Option<CrlReason> {
        match self {
            Self::Unspecified => None,
            Self::KeyCompromise => Some(CrlReason::KeyCompromise),
            Self::CaCompromise => Some(CrlReason::CaCompromise),
            Self::AffiliationChanged => Some(CrlReason::AffiliationChanged),
            Self::Superseded => Some(CrlReason::Superseded),
            Self::CessationOfOperation => Some(CrlReason::CessationOfOperation),
            Self::PrivilegeWithdrawn => Some(CrlReason::PrivilegeWithdrawn),
            Self::AaCompromise => Some(CrlReason::AaCompromise),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Revocation {
    pub at: Timestamp,
    pub reason: RevocationReason,
}

pub struct CrlDraft<'a> {
    pub issuer: &'a Certificate,
    pub algorithm: SigningAlgorithm,
    pub number: u64,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
    /// A partition's URL.
    pub scope: Option<&'a str>,
    pub revoked: &'a [(Serial, Revocation)],
}

/// Like `x509_cert::crl::TbsCertList`, but with the issuer as the bytes in its certificate.
#[derive(Sequence)]
struct TbsCertList {
    version: Version,
    algorithm: AlgorithmIdentifierOwned,
    issuer: Any,
    this_update: Time,
    next_update: Time,
    revoked: Option<Vec<RevokedCert>>,
    #[asn1(context_specific = "0")]
    extensions: Any,
}

impl CrlDraft<'_> {
    pub fn encode(&self) -> Result<Unsigned, Malformed> {
        let revoked: Vec<_> = self.revoked.iter().map(entry).collect::<Result<_, _>>()?;
        let mut extensions = Extensions::from_iter([
            Extension::authority_key_identifier(&self.issuer.key_identifier()?)?,
            Extension::non_critical(&CrlNumber(Uint::new(&self.number.to_be_bytes())?))?,
        ]);
        if let Some(url) = self.scope {
            extensions.offer(Extension::issuing_distribution_point(url)?);
        }
        let content = TbsCertList {
            version: Version::V2,
            algorithm: self.algorithm.identifier()?,
            issuer: self.issuer.subject.to_any()?,
            this_update: encode_time(self.this_update)?,
            next_update: encode_time(self.next_update)?,
            // RFC 5280, section 5.1.2.6: absent, not empty.
            revoked: (!revoked.is_empty()).then_some(revoked),
            extensions: extensions.to_any()?,
        };
        Ok(Unsigned::new(&content, self.algorithm)?)
    }
}

fn entry((serial, revocation): &(Serial, Revocation)) -> Result<RevokedCert, Malformed> {
    let reason = |code: CrlReason| -> der::Result<_> {
        Ok(vec![x509_cert::ext::Extension {
            extn_id: CrlReason::OID,
            critical: false,
            extn_value: OctetString::new(code.to_der()?)?,
        }])
    };
    Ok(RevokedCert {
        serial_number: serial.to_x509()?,
        revocation_date: encode_time(revocation.at)?,
        crl_entry_extensions: revocation.reason.code().map(reason).transpose()?,
    })
}
