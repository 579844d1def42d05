//! A CA as it is stored, and the state that follows from that.

use jiff::Timestamp;
use keyward_base::named_enum;
use keyward_device::SigningKey;
use keyward_pki::chain::Chain;

use super::errors::invalid_state;
use super::sharing::Permission;
use super::{CrlSettings, OcspSettings, RevocationSettings, Settings};
use crate::Error;
use crate::call::{Attributes, Call};
use crate::keys::registry::Held;
use crate::policy::Policy;
use crate::tags::Tags;

named_enum! {
    /// A CA is made in one step, so none is ever `CREATING`.
    pub enum Status {
        PendingCertificate = "PENDING_CERTIFICATE",
        Active = "ACTIVE",
        Disabled = "DISABLED",
        Expired = "EXPIRED",
        Deleted = "DELETED",
        /// It was restored from a backup, and no device had its key.
        Failed = "FAILED",
    }
}

impl Status {
    pub fn is_in_use(self) -> bool {
        !matches!(self, Self::Deleted | Self::Failed)
    }
}

#[derive(Clone)]
pub struct Authority {
    pub id: String,
    pub region: String,
    pub(super) key: Held<SigningKey>,
    pub settings: Settings,
    pub revocation: RevocationSettings,
    pub tags: Tags,
    pub policy: Option<Policy>,
    pub permission: Option<Permission>,
    pub csr: String,
    pub chain: Option<Chain>,
    /// Remembered through expiry and deletion.
    pub disabled: bool,
    pub is_key_lost: bool,
    pub restorable_until: Option<Timestamp>,
    pub created_at: Timestamp,
    pub changed_at: Timestamp,
}

impl Authority {
    /// Still without its certificate.
    pub(super) fn new(
        call: &Call,
        key: Held<SigningKey>,
        settings: Settings,
        revocation: RevocationSettings,
        tags: Tags,
        csr: String,
    ) -> Self {
        Self {
            id: keyward_base::random::uuid(),
            region: call.region.clone(),
            key,
            settings,
            revocation,
            tags,
            policy: None,
            permission: None,
            csr,
            chain: None,
            disabled: false,
            is_key_lost: false,
            restorable_until: None,
            created_at: call.now,
            changed_at: call.now,
        }
    }

    /// About the bytes that it takes in a cache. A certificate is also kept in parsed form.
    pub fn weight(&self) -> usize {
        let chain =
            self.chain.iter().flat_map(|chain| chain.parents().iter().chain([chain.certificate()]));
        let texts = self.tags.keys().chain(self.tags.values()).chain([&self.csr]).map(String::len);
        texts
            .chain(chain.map(|certificate| 3 * certificate.as_der().len()))
            .chain(self.policy.iter().map(Policy::weight))
            .sum()
    }

    pub fn attributes(&self) -> Attributes {
        Attributes { policy: self.policy.clone(), ..Attributes::tagged(&self.tags) }
    }

    pub fn arn(&self, account: &str) -> String {
        super::authority_arn(account, &self.region, &self.id)
    }

    pub fn name(&self) -> &str {
        self.settings.identity.subject.common_name.as_deref().unwrap_or(&self.id)
    }

    pub fn status(&self, now: Timestamp) -> Status {
        match &self.chain {
            _ if self.restorable_until.is_some() => Status::Deleted,
            _ if self.is_key_lost => Status::Failed,
            None => Status::PendingCertificate,
            Some(chain) if chain.certificate().validity.not_after < now => Status::Expired,
            Some(_) if self.disabled => Status::Disabled,
            Some(_) => Status::Active,
        }
    }

    /// When its status last changed, which expiry does without a write.
    pub fn status_since(&self, now: Timestamp) -> Timestamp {
        let expired = self.chain.as_ref().filter(|_| self.status(now) == Status::Expired);
        expired.map_or(self.changed_at, |chain| {
            chain.certificate().validity.not_after.max(self.changed_at)
        })
    }

    /// Its restore window has ended, though the purge may not have run yet.
    pub fn is_gone(&self, now: Timestamp) -> bool {
        self.restorable_until.is_some_and(|until| until <= now)
    }

    /// Its chain, if it is in a state to revoke and to sign CRLs.
    pub fn serving_chain(&self, now: Timestamp) -> Option<&Chain> {
        self.chain
            .as_ref()
            .filter(|_| matches!(self.status(now), Status::Active | Status::Disabled))
    }

    pub fn require_serving(&self, now: Timestamp, purpose: &str) -> Result<&Chain, Error> {
        let message = || {
            format!(
                "The certificate authority must be in the ACTIVE or DISABLED state to {purpose}"
            )
        };
        self.serving_chain(now).ok_or_else(|| invalid_state(&message(), self.status(now)))
    }

    pub fn require_not_deleted(&self) -> Result<(), Error> {
        match self.restorable_until {
            Some(_) => Err(invalid_state(
                "The certificate authority must be restored first",
                Status::Deleted,
            )),
            None => Ok(()),
        }
    }

    pub fn ocsp(&self) -> Option<&OcspSettings> {
        self.revocation.ocsp.as_ref().filter(|ocsp| ocsp.enabled)
    }

    /// Its CRL configuration, if CRLs are enabled.
    pub fn crl(&self) -> Option<&CrlSettings> {
        self.revocation.crl.as_ref().filter(|crl| crl.enabled)
    }
}
