//! One authenticated call, and the policy check that it must pass.

mod authorized;
mod policy_check;
mod resource;
mod trail;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use authorized::Authorized;
use jiff::Timestamp;
use keyward_base::text::shortened;
use keyward_pki::algorithm::Hash;
use parking_lot::Mutex;
pub(crate) use policy_check::Permit;
use policy_check::PolicyCheck;
pub use resource::{Attributes, Resource};
pub use trail::Trail;

use crate::identity::{Caller, Delivery};
use crate::memory::Reservation;
use crate::policy::{Judges, Policy, PolicyKind};
use crate::{Core, Error, ErrorKind};

/// Of the keys that one warning names.
const MAX_KEYS_BYTES: usize = 500;

/// Each operation declares its own. A change gets a `started` line in the audit log first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Reads,
    Changes,
}

pub struct Call {
    pub caller: Arc<Caller>,
    pub region: String,
    pub now: Timestamp,
    pub trail: Arc<Trail>,
    check: Arc<PolicyCheck>,
    action: String,
    progress: Mutex<Progress>,
}

struct Progress {
    effect: Effect,
    is_authorized: bool,
    attachments: Attachments,
}

/// What goes with a call's reply.
#[derive(Default)]
pub struct Attachments {
    pub memory: Reservation,
    pub warnings: BTreeSet<String>,
}

impl Call {
    /// `region` is empty for an API that has none.
    pub fn new(
        trail: impl Into<Arc<Trail>>,
        caller: impl Into<Arc<Caller>>,
        region: &str,
        action: String,
        effect: Effect,
    ) -> Self {
        let (trail, caller): (Arc<Trail>, Arc<Caller>) = (trail.into(), caller.into());
        trail.set_caller(&caller);
        trail.edit(|entry| {
            entry.action.clone_from(&action);
            entry.region = Some(region.to_owned()).filter(|region| !region.is_empty());
        });
        let (now, region) = (trail.core.clock.now(), region.to_owned());
        let check = Arc::new(PolicyCheck {
            caller: caller.clone(),
            account: trail.core.account.clone(),
            region: region.clone(),
            delivery: trail.delivery.clone(),
            now,
            steps: 0.into(),
        });
        let progress = Progress { effect, is_authorized: false, attachments: Default::default() };
        Self { caller, region, now, trail, check, action, progress: progress.into() }
    }

    /// A change that the agent makes on its own. It is audited like any other.
    pub(crate) fn by_agent(core: &Arc<Core>, region: &str, action: &str) -> Self {
        let trail = Trail::new(core, Delivery::BY_AGENT, action);
        Self::new(trail, Caller::agent(&core.account), region, action.to_owned(), Effect::Changes)
    }

    /// A read that this call makes on the caller's behalf, with its own check and audit record.
    pub fn part(&self, action: &str) -> Self {
        let (trail, caller) = (self.trail.branch(), self.caller.clone());
        Self::new(trail, caller, &self.region, action.to_owned(), Effect::Reads)
    }

    pub fn action(&self) -> &str {
        &self.action
    }

    pub fn account(&self) -> &str {
        &self.check.account
    }

    /// What decides whether something has had its time. After a jump of the clock it lags `now`.
    pub(crate) fn confirmed_time(&self) -> Timestamp {
        self.trail.core.confirmed_time()
    }

    /// For an API whose operation is known only once its path has been looked up.
    pub fn declare(&self, effect: Effect) {
        self.progress.lock().effect = effect;
    }

    /// Authorizes, does and audits one piece of the agent's own work.
    pub(crate) async fn audited<'a, T, F: Future<Output = Result<T, Error>>>(
        &'a self,
        arn: &str,
        work: impl FnOnce(Authorized<'a>) -> F,
    ) -> Result<T, Error> {
        let outcome = match self.authorize(Resource::new(arn)).await {
            Ok(allowed) => work(allowed).await,
            Err(error) => Err(error),
        };
        self.finish(outcome).await
    }

    /// Reads a policy that the caller wants to set, and notes its hash for the audit log.
    pub fn parse_policy(&self, text: &str, kind: PolicyKind) -> Result<Policy, Error> {
        let policy = self.parse_noted_policy("policy_sha256", text, kind)?;
        self.warn_of_unsupplied_keys("policy", &policy, Judges::Calls);
        Ok(policy)
    }

    pub fn parse_trust_policy(&self, text: &str) -> Result<Policy, Error> {
        let policy = self.parse_noted_policy("trust_policy_sha256", text, PolicyKind::Resource)?;
        self.warn_of_unsupplied_keys("trust policy", &policy, Judges::Trust);
        Ok(policy)
    }

    /// Tells the caller, the audit log and the operator of something that does not stop the call.
    pub fn warn(&self, warning: String) {
        let warnings = &mut self.progress.lock().attachments.warnings;
        if warnings.insert(warning.clone()) {
            tracing::warn!(request_id = self.trail.request_id, action = self.action, "{warning}");
            self.trail.note("warning", Vec::from_iter(warnings.iter().cloned()).join("; "));
        }
    }

    /// The policy check. An allowed change is also put on disk in the audit log before it is made.
    pub async fn authorize(&self, resource: Resource) -> Result<Authorized<'_>, Error> {
        self.authorize_all(&[&self.action], resource).await
    }

    /// For a call whose action is known only once its resource has been looked up.
    pub(crate) async fn authorize_as(
        &self,
        action: &str,
        resource: Resource,
    ) -> Result<Authorized<'_>, Error> {
        self.trail.edit(|entry| action.clone_into(&mut entry.action));
        self.authorize_all(&[action], resource).await
    }

    /// For a call that stands for several actions.
    pub(crate) async fn authorize_all(
        &self,
        actions: &[&str],
        resource: Resource,
    ) -> Result<Authorized<'_>, Error> {
        actions.iter().try_for_each(|action| self.require(action, &resource))?;
        let effect = self.progress.lock().effect;
        let permit = match effect {
            Effect::Reads => None,
            Effect::Changes => {
                self.trail.start().await?;
                Some(Permit::new(&self.check, actions, resource))
            }
        };
        self.progress.lock().is_authorized = true;
        Ok(Authorized::new(self, permit))
    }

    /// Checks a further action that the call implies.
    pub fn require(&self, action: &str, resource: &Resource) -> Result<(), Error> {
        if self.trail.edit(|entry| entry.resource.is_none()) {
            self.trail.set_resource(&resource.arn);
        }
        self.check.require(action, resource)
    }

    /// As [`Call::require`], for each action that is paired with `true`.
    pub(crate) fn require_those(
        &self,
        implied: &[(&str, bool)],
        resource: &Resource,
    ) -> Result<(), Error> {
        let mut actions = implied.iter().filter(|(_, applies)| *applies);
        actions.try_for_each(|(action, _)| self.require(action, resource))
    }

    /// As [`Call::require`], for a second resource that the call changes.
    pub(crate) fn require_permit(&self, action: &str, resource: Resource) -> Result<Permit, Error> {
        self.require(action, &resource).map(|()| Permit::new(&self.check, &[action], resource))
    }

    /// Whether the caller should be shown that `prefix` exists. It grants nothing there.
    pub fn may_act_under(&self, actions: &[&str], prefix: &str) -> bool {
        self.check.may_act_under(actions, prefix)
    }

    /// Reserves memory for a large reply. A change is never refused for that, since it has been made.
    pub fn reserve_for_reply(&self, bytes: usize) -> Result<(), Error> {
        let Progress { effect, attachments, .. } = &mut *self.progress.lock();
        if *effect == Effect::Reads {
            // An earlier estimate is given back first.
            attachments.memory = Reservation::default();
            attachments.memory = self.trail.core.memory.reserve(bytes)?;
        }
        Ok(())
    }

    pub fn into_attachments(self) -> Attachments {
        self.progress.into_inner().attachments
    }

    /// Audits the outcome, with the code that the agent's own errors go by.
    pub async fn finish<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        self.finish_with_codes(outcome, self.trail.core.error_code).await
    }

    /// Audits the outcome. Even a reply that took nothing from the core must have passed a check.
    pub async fn finish_with_codes<T>(
        &self,
        outcome: Result<T, Error>,
        code: impl FnOnce(ErrorKind) -> &'static str,
    ) -> Result<T, Error> {
        let outcome = match outcome {
            Ok(_) if !self.progress.lock().is_authorized => {
                Err(Error::internal(format!("{} made no policy check", self.action)))
            }
            outcome => outcome,
        };
        self.trail.finish(outcome, code).await
    }

    fn parse_noted_policy(
        &self,
        note: &'static str,
        text: &str,
        kind: PolicyKind,
    ) -> Result<Policy, Error> {
        self.trail.note(note, hex::encode(Hash::Sha256.digest(text.as_bytes())));
        Policy::parse(text, kind).map_err(|error| Error::new(ErrorKind::MalformedPolicy, error))
    }

    fn warn_of_unsupplied_keys(&self, what: &str, policy: &Policy, judges: Judges) {
        let keys = Vec::from_iter(policy.unsupplied_keys(judges)).join(", ");
        if !keys.is_empty() {
            self.warn(format!(
                "the {what} names condition keys that this agent never supplies to it, which can \
                 keep a Deny from applying: {}",
                shortened(&keys, MAX_KEYS_BYTES)
            ));
        }
    }
}
