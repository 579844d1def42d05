//! A host as it is stored, and what follows from that.

use jiff::{SignedDuration, Timestamp};
use keyward_base::{clock, named_enum};
use keyward_pki::general_name::GeneralName;
use serde_json::json;

use super::{CHALLENGE, JOIN, RENEW};
use crate::Error;
use crate::ca::{self, Order};
use crate::call::Resource;
use crate::identity::{ATTESTED, Caller, Keys};
use crate::policy::{Policy, PolicyKind};

/// For a join whose reply was lost, even if the invitation has expired since.
const TIME_TO_FINISH: SignedDuration = clock::days(1);

named_enum! {
    pub enum State {
        Invited = "INVITED",
        Joined = "JOINED",
        /// Its invitation has, or its newest certificate.
        Expired = "EXPIRED",
        Revoked = "REVOKED",
    }
}

stored! {
    "camelCase":

    /// What the inviter has fixed.
    pub struct Terms {
        pub region: String,
        pub ca_arn: String,
        pub role_arn: String,
        pub anchor_id: String,
        pub profile_id: String,
        pub dns_names: Vec<String>,
        pub lifetime_seconds: i64,
        pub needs_attestation: bool,
    }

    pub struct Membership {
        /// The fingerprint of the host's key, which never changes.
        pub key: String,
        pub is_attested: bool,
        pub since: Timestamp,
        /// Of its newest certificate.
        pub serial: String,
        pub expires_at: Timestamp,
    }
}

#[derive(Clone)]
pub struct Host {
    pub id: String,
    pub name: String,
    pub terms: Terms,
    pub(super) secret_hash: Option<String>,
    /// The fingerprint that the invitation demands, or that the host has proved.
    pub endorsement_key: Option<String>,
    pub invited_by: String,
    pub created_at: Timestamp,
    pub join_by: Timestamp,
    pub membership: Option<Membership>,
    pub last_contact: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
}

pub(super) fn resource(account: &str, name: &str) -> Resource {
    Resource::new(&format!("arn:aws:iam::{account}:host/{name}"))
}

impl Host {
    pub fn state(&self, now: Timestamp) -> State {
        match &self.membership {
            _ if self.revoked_at.is_some() => State::Revoked,
            Some(member) if now <= member.expires_at => State::Joined,
            None if now < self.join_by => State::Invited,
            _ => State::Expired,
        }
    }

    pub fn is_attested(&self) -> bool {
        self.membership.as_ref().is_some_and(|member| member.is_attested)
    }

    /// Of its sessions. They come from this record, and never from what a certificate says.
    pub(crate) fn condition_keys(&self) -> Keys {
        let proven = self.endorsement_key.clone().filter(|_| self.is_attested());
        [
            ("keyward:Host".into(), self.name.clone()),
            (ATTESTED.into(), self.is_attested().to_string()),
        ]
        .into_iter()
        .chain(proven.map(|fingerprint| ("keyward:EndorsementKey".into(), fingerprint)))
        .collect()
    }

    /// Passes while it may join, or finish a join that broke off.
    pub(super) fn require_open(&self, now: Timestamp) -> Result<(), Error> {
        let finish_by =
            self.membership.as_ref().map(|member| clock::add(member.since, TIME_TO_FINISH));
        match finish_by {
            _ if self.revoked_at.is_some() => Err(revoked()),
            _ if now < finish_by.unwrap_or(self.join_by) => Ok(()),
            Some(_) => Err(used()),
            None => Err(Error::denied(format!("the invitation expired at {:.0}", self.join_by))),
        }
    }

    pub(super) fn order(&self) -> Order {
        let Terms { dns_names, lifetime_seconds, .. } = &self.terms;
        Order {
            template: if dns_names.is_empty() {
                "EndEntityClientAuthCertificate"
            } else {
                "EndEntityCertificate"
            },
            common_name: self.name.clone(),
            names: dns_names.iter().cloned().map(GeneralName::Dns).collect(),
            lifetime: SignedDuration::from_secs(*lifetime_seconds),
        }
    }

    /// With the rights that its inviter has handed on. A Deny in the CA's policy still applies.
    pub(super) fn as_caller(&self, account: &str, kind: &str) -> Result<Caller, Error> {
        let arn = |kind| format!("arn:aws:iam::{account}:{kind}/{}", self.name);
        let policy = json!({"Statement": [
            {"Effect": "Allow", "Action": [CHALLENGE, JOIN, RENEW], "Resource": arn("host")},
            {"Effect": "Allow", "Action": [ca::ISSUE, ca::READ], "Resource": self.terms.ca_arn},
        ]});
        let policy =
            Policy::parse(&policy.to_string(), PolicyKind::Identity).map_err(Error::internal)?;
        Ok(Caller::host(arn(kind), self.id.clone(), policy))
    }
}

pub(super) fn used() -> Error {
    Error::denied("the invitation has been used, with another key")
}

pub(super) fn revoked() -> Error {
    Error::denied("the host has been revoked")
}

pub(super) fn unknown_invitation() -> Error {
    Error::denied("the invitation is unknown here; it may have been replaced or withdrawn")
}
