//! Machines that join by an invitation or by their TPM, and then renew their own certificates.

mod attestation;
mod host;
mod invitations;
mod joining;
mod queries;
mod renewal;

use std::sync::Arc;

pub use attestation::{Answer, Challenge, ChallengeRequest, Challenged, OfferedKey};
pub use host::{Host, Membership, State, Terms};
pub use invitations::{Invitation, NewHost};
pub use joining::{Enrolled, JoinRequest, Joiner};
use keyward_pki::certificate::Certificate;
use parking_lot::Mutex;
pub(crate) use queries::EXPIRED_CHALLENGES;
pub use renewal::Renewer;

use crate::ca::Authorities;
use crate::identity::Caller;
use crate::{Core, Error};

pub const CHALLENGE: &str = "keyward:ChallengeHost";
pub const JOIN: &str = "keyward:JoinHost";
pub const RENEW: &str = "keyward:RenewHost";

pub struct Hosts {
    core: Arc<Core>,
    cas: Arc<Authorities>,
    /// The CAs whose endorsement certificates are believed.
    manufacturers: Vec<Certificate>,
    listener: Mutex<Option<Listener>>,
}

/// How hosts reach the agent.
#[derive(Clone)]
pub struct Listener {
    /// Unknown if its certificate has no name that a host could connect to.
    pub url: Option<String>,
    /// What verifies it. With none, the system's roots do.
    pub roots: Vec<Certificate>,
}

/// What a request without a usual credential has proved.
pub struct Admitted<P> {
    pub caller: Caller,
    pub region: String,
    pub proof: P,
}

impl Hosts {
    pub(crate) fn new(
        core: Arc<Core>,
        cas: Arc<Authorities>,
        manufacturers: Vec<Certificate>,
    ) -> Self {
        Self { core, cas, manufacturers, listener: Mutex::default() }
    }

    pub fn set_listener(&self, listener: Listener) {
        *self.listener.lock() = Some(listener);
    }

    fn admit<P>(&self, host: &Host, kind: &str, proof: P) -> Result<Admitted<P>, Error> {
        Ok(Admitted {
            caller: host.as_caller(&self.core.account, kind)?,
            region: host.terms.region.clone(),
            proof,
        })
    }
}
