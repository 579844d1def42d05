//! One authenticated call, and the policy check that it must pass.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;
use keyward_base::text::shortened;
use keyward_pki::algorithm::Hash;
use parking_lot::Mutex;

use super::policy_check::{Permit, PolicyCheck};
use super::{Core, Resource, Trail};
use crate::auth::policy::{Judges, Policy, PolicyKind};
use crate::auth::{Caller, Delivery};
use crate::aws::ApiError;
use crate::memory::Share;

/// Of the keys that one warning names.
const MAX_KEYS_BYTES: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Reads,
    Changes,
}

pub struct Call {
    pub caller: Arc<Caller>,
    pub region: String,
    pub now: Timestamp,
    pub trail: Trail,
    check: Arc<PolicyCheck>,
    action: String,
    effect: Effect,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    is_authorized: bool,
    /// Only a change has one.
    permit: Option<Permit>,
    attachments: Attachments,
}

/// What goes with a call's reply.
#[derive(Default)]
pub struct Attachments {
    pub share: Share,
    pub warnings: BTreeSet<String>,
}

impl Call {
    pub fn new(
        trail: Trail,
        caller: impl Into<Arc<Caller>>,
        region: &str,
        action: String,
        effect: Effect,
    ) -> Self {
        let caller = caller.into();
        trail.edit(|entry| {
            entry.caller.clone_from(&caller.arn);
            entry.action.clone_from(&action);
            entry.region = Some(region.to_owned()).filter(|region| !region.is_empty());
        });
        if caller.is_in_account() {
            trail.vouch();
        }
        let now = trail.core.clock.now();
        let check = Arc::new(PolicyCheck {
            caller: caller.clone(),
            account: trail.core.account.clone(),
            region: region.to_owned(),
            delivery: trail.delivery.clone(),
            now,
            steps: 0.into(),
        });
        let (region, progress) = (region.to_owned(), Mutex::default());
        Self { caller, region, now, trail, check, action, effect, progress }
    }

    /// A change that the agent makes on its own. It is audited like any other.
    pub fn by_agent(core: &Arc<Core>, region: &str, action: &str) -> Self {
        let trail = Trail::new(core, Delivery::BY_AGENT, action);
        Self::new(trail, Caller::agent(&core.account), region, action.to_owned(), Effect::Changes)
    }

    /// A read that this call makes on the caller's behalf, with its own check and audit record.
    pub fn part(&self, action: &str) -> Self {
        Self::new(
            self.trail.branch(),
            self.caller.clone(),
            &self.region,
            action.to_owned(),
            Effect::Reads,
        )
    }

    pub fn action(&self) -> &str {
        &self.action
    }

    /// Authorizes, does and audits one piece of the agent's own work.
    pub async fn audited<T>(
        &self,
        arn: &str,
        work: impl Future<Output = Result<T, ApiError>>,
    ) -> Result<T, ApiError> {
        let outcome = match self.authorize(&Resource::default().named(arn)).await {
            Ok(()) => work.await,
            Err(error) => Err(error),
        };
        self.finish(outcome).await
    }

    /// Reads a policy that the caller wants to set, and notes its hash for the audit log.
    pub fn parse_policy(&self, text: &str, kind: PolicyKind) -> Result<Policy, ApiError> {
        let policy = self.parse_noted_policy("policy_sha256", text, kind)?;
        self.warn_of_unsupplied_keys("policy", &policy, Judges::Calls);
        Ok(policy)
    }

    pub fn parse_trust_policy(&self, text: &str) -> Result<Policy, ApiError> {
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
    pub async fn authorize(&self, resource: &Resource) -> Result<(), ApiError> {
        self.authorize_as(&self.action, resource).await
    }

    /// For a call whose action is known only once its resource has been looked up.
    pub async fn authorize_as(&self, action: &str, resource: &Resource) -> Result<(), ApiError> {
        self.trail.edit(|entry| action.clone_into(&mut entry.action));
        self.authorize_all(&[action], resource).await
    }

    /// For a call that stands for several actions, none of them its own name.
    pub async fn authorize_all(
        &self,
        actions: &[&str],
        resource: &Resource,
    ) -> Result<(), ApiError> {
        actions.iter().try_for_each(|action| self.require(action, resource))?;
        if self.effect == Effect::Changes {
            self.trail.start().await?;
            self.progress.lock().permit = Some(Permit::new(&self.check, actions, resource));
        }
        self.progress.lock().is_authorized = true;
        Ok(())
    }

    /// Checks a further action that the call implies.
    pub fn require(&self, action: &str, resource: &Resource) -> Result<(), ApiError> {
        self.trail
            .edit(|entry| entry.resource.is_none())
            .then(|| self.trail.set_resource(&resource.arn));
        self.check.require(action, resource)
    }

    /// As [`Call::require`], for a second resource that the call changes.
    pub fn require_permit(&self, action: &str, resource: &Resource) -> Result<Permit, ApiError> {
        self.require(action, resource).map(|()| Permit::new(&self.check, &[action], resource))
    }

    /// The check that allowed this change, for its transaction to confirm.
    pub fn permit(&self) -> Result<Permit, ApiError> {
        self.progress.lock().permit.clone().ok_or_else(|| self.unchecked())
    }

    /// Whether the caller should be shown that `prefix` exists. It grants nothing there.
    pub fn may_act_under(&self, actions: &[&str], prefix: &str) -> bool {
        self.check.may_act_under(actions, prefix)
    }

    /// Reserves memory for a large reply. A change is never refused for that, since it has been made.
    pub fn make_room_for_reply(&self, bytes: usize) -> Result<(), ApiError> {
        if self.effect == Effect::Reads {
            let share = &mut self.progress.lock().attachments.share;
            *share = Share::default();
            *share = self.trail.core.memory.reserve(bytes)?;
        }
        Ok(())
    }

    pub fn into_attachments(self) -> Attachments {
        std::mem::take(&mut self.progress.lock().attachments)
    }

    /// Audits the outcome. No success gets out that has not passed [`Call::authorize`].
    pub async fn finish<T>(&self, outcome: Result<T, ApiError>) -> Result<T, ApiError> {
        let outcome = match outcome {
            Ok(_) if !self.progress.lock().is_authorized => Err(self.unchecked()),
            outcome => outcome,
        };
        self.trail.finish(outcome).await
    }

    fn unchecked(&self) -> ApiError {
        ApiError::internal(format!("{} made no policy check", self.action))
    }

    fn parse_noted_policy(
        &self,
        note: &'static str,
        text: &str,
        kind: PolicyKind,
    ) -> Result<Policy, ApiError> {
        self.trail.note(note, hex::encode(Hash::Sha256.digest(text.as_bytes())));
        Policy::parse(text, kind)
            .map_err(|error| ApiError::new("MalformedPolicyDocumentException", error))
    }

    fn warn_of_unsupplied_keys(&self, what: &str, policy: &Policy, judges: Judges) {
        let keys = Vec::from_iter(policy.unsupplied_keys(judges)).join(", ");
        if !keys.is_empty() {
            self.warn(format!(
                "the {what} names condition keys that this agent never supplies to it, which can keep a Deny from applying: {}",
                shortened(&keys, MAX_KEYS_BYTES)
            ));
        }
    }
}
