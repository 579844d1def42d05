//! One authenticated call, and the policy check that it must pass.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use jiff::Timestamp;

use super::{Core, Trail};
use crate::auth::policy::{Context, Decision, Identity, Policy, PolicyKind, Request};
use crate::auth::{Caller, Origin};
use crate::aws::ApiError;
use crate::aws::tags::Tags;
use crate::memory::Share;
use crate::pki::algorithm::Hash;
use crate::sync::lock;

/// For a call that makes many checks. Each has a smaller limit of its own.
const MAX_POLICY_STEPS: usize = 20_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Reads,
    Changes,
}

pub struct Call {
    pub caller: Caller,
    pub region: String,
    pub now: Timestamp,
    pub trail: Trail,
    origin: Origin,
    action: String,
    effect: Effect,
    authorized: AtomicBool,
    policy_steps: AtomicUsize,
    share: Mutex<Share>,
}

/// What a call acts on, with the condition keys that it and the request supply.
#[derive(Clone, Default)]
pub struct Resource {
    arn: String,
    /// What a refusal calls it, if the ARN would say too much.
    shown_as: Option<String>,
    policy: Option<Policy>,
    /// Set if it is not in the region of the call.
    region: Option<String>,
    is_open: bool,
    context: Context,
}

impl Call {
    pub fn new(
        trail: Trail,
        caller: Caller,
        origin: Origin,
        region: &str,
        action: String,
        effect: Effect,
    ) -> Self {
        trail.edit(|entry| {
            entry.caller.clone_from(&caller.arn);
            entry.action.clone_from(&action);
            entry.region = Some(region.to_owned()).filter(|region| !region.is_empty());
        });
        if caller.is_in_account() {
            trail.vouch();
        }
        let now = trail.core.clock.now();
        Self {
            caller,
            region: region.to_owned(),
            now,
            trail,
            origin,
            action,
            effect,
            authorized: AtomicBool::new(false),
            policy_steps: AtomicUsize::new(0),
            share: Mutex::default(),
        }
    }

    /// A change that the agent makes on its own. It is audited like any other.
    pub fn by_agent(core: &Arc<Core>, region: &str, action: &str) -> Self {
        Self::new(
            Trail::new(core, &Origin::Agent, action),
            Caller::agent(&core.account),
            Origin::Agent,
            region,
            action.to_owned(),
            Effect::Changes,
        )
    }

    /// A read that this call makes on the caller's behalf, with its own check and audit record.
    pub fn part(&self, action: &str) -> Self {
        Self::new(
            self.trail.branch(),
            self.caller.clone(),
            self.origin.clone(),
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
        self.parse_noted_policy("policy_sha256", text, kind)
    }

    pub fn parse_noted_policy(
        &self,
        note: &'static str,
        text: &str,
        kind: PolicyKind,
    ) -> Result<Policy, ApiError> {
        self.trail.note(note, hex::encode(Hash::Sha256.digest(text.as_bytes())));
        Policy::parse(text, kind)
            .map_err(|error| ApiError::new("MalformedPolicyDocumentException", error))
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
        if self.effect == Effect::Changes && !self.authorized.load(Ordering::Relaxed) {
            self.trail.vouch();
            self.trail.record().await?;
        }
        self.authorized.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Checks a further action that the call implies.
    pub fn require(&self, action: &str, resource: &Resource) -> Result<(), ApiError> {
        self.trail
            .edit(|entry| entry.resource.is_none())
            .then(|| self.trail.set_resource(&resource.arn));
        if self.caller.is_administrator() {
            return Ok(());
        }
        let account = self.caller.is_in_account().then_some(self.trail.core.account.as_str());
        let mut policies =
            self.caller.policy().into_iter().chain(self.caller.limits()).chain(&resource.policy);
        let context = if policies.any(Policy::uses_keys) {
            self.context(resource)
        } else {
            Context::default()
        };
        let request = Request {
            caller: Identity { names: &self.caller.names(), account },
            action,
            resource: &resource.arn,
            context: &context,
        };
        let evaluate = |policy: &Policy| {
            if self.policy_steps.load(Ordering::Relaxed) > MAX_POLICY_STEPS {
                return Decision::TooCostly;
            }
            let decision = policy.evaluate(&request);
            self.policy_steps.fetch_add(request.context.steps(), Ordering::Relaxed);
            decision
        };
        let own = self.caller.policy().map(evaluate);
        let limit = self.caller.limits().iter().map(evaluate).max();
        let decision = own.max(resource.policy.as_ref().map(evaluate));
        let why = match (decision.unwrap_or(Decision::NotAllowed), limit) {
            (Decision::TooCostly, _) | (_, Some(Decision::TooCostly)) => {
                "a policy's wildcards take too long to match this request"
            }
            (Decision::Denied, _) | (_, Some(Decision::Denied)) => "a policy denies it",
            _ if resource.is_open && self.caller.is_in_account() => return Ok(()),
            (Decision::NotAllowed, _) => "no policy allows it",
            (_, Some(Decision::NotAllowed)) => "no session policy allows it",
            (Decision::Allowed, _) => return Ok(()),
        };
        // Only the audit log says why: that may depend on tags, and so on whether the resource exists.
        let message = format!(
            "User: {} is not authorized to perform: {action} on resource: {}",
            self.caller.arn,
            resource.shown_as.as_ref().unwrap_or(&resource.arn)
        );
        Err(ApiError {
            cause: Some(format!("{action}: {why}")),
            ..ApiError::access_denied(message)
        })
    }

    /// Whether the caller should be shown that `prefix` exists. It grants nothing there.
    pub fn may_act_under(&self, actions: &[&str], prefix: &str) -> bool {
        self.caller.is_administrator()
            || self.caller.policy().is_some_and(|policy| {
                policy.reaches_under(actions, prefix, &self.context(&Resource::default()))
            })
    }

    /// Reserves memory for a large reply. A change is never refused for that, since it has been made.
    pub fn make_room_for_reply(&self, bytes: usize) -> Result<(), ApiError> {
        if self.effect == Effect::Reads {
            let mut share = lock(&self.share);
            *share = Share::default();
            *share = self.trail.core.memory.reserve(bytes)?;
        }
        Ok(())
    }

    pub fn into_share(self) -> Share {
        std::mem::take(&mut lock(&self.share))
    }

    /// Audits the outcome. No success gets out that has not passed [`Call::authorize`].
    pub async fn finish<T>(&self, outcome: Result<T, ApiError>) -> Result<T, ApiError> {
        let outcome = match outcome {
            Ok(_) if !self.authorized.load(Ordering::Relaxed) => {
                Err(ApiError::internal(format!("{} made no policy check", self.action)))
            }
            outcome => outcome,
        };
        self.trail.finish(outcome).await
    }

    fn context(&self, resource: &Resource) -> Context {
        let mut context = resource.context.clone();
        self.caller.describe(&mut context);
        if self.caller.is_in_account() {
            context.add("aws:PrincipalAccount", &self.trail.core.account);
        }
        context.add("aws:ResourceAccount", &self.trail.core.account);
        let region = resource.region.as_ref().unwrap_or(&self.region);
        if !region.is_empty() {
            context.add("aws:RequestedRegion", region);
        }
        context.add("aws:CurrentTime", format!("{:.0}", self.now));
        context.add("aws:EpochTime", self.now.as_second());
        context.add("aws:SecureTransport", !matches!(self.origin, Origin::Tcp { tls: false, .. }));
        if let Origin::Tcp { address, .. } = self.origin {
            context.add("aws:SourceIp", address.ip().to_canonical());
        }
        context
    }
}

impl Resource {
    /// For an action that has no particular resource.
    pub fn any() -> Self {
        Self::default().named("*")
    }

    pub fn named(self, arn: &str) -> Self {
        Self { arn: arn.to_owned(), ..self }
    }

    pub fn with_key(mut self, key: &str, value: impl ToString) -> Self {
        self.context.add(key, value);
        self
    }

    pub fn with_optional_key(self, key: &str, value: Option<impl ToString>) -> Self {
        value.into_iter().fold(self, |resource, value| resource.with_key(key, value))
    }

    pub fn shown_as(self, name: &str) -> Self {
        Self { shown_as: Some(name.to_owned()), ..self }
    }

    /// For what every user may do without an `Allow`.
    pub fn open_unless_denied(self) -> Self {
        Self { is_open: true, ..self }
    }

    pub fn in_region(self, region: &str) -> Self {
        Self { region: Some(region.to_owned()), ..self }
    }

    pub fn with_policy(self, policy: Option<Policy>) -> Self {
        Self { policy, ..self }
    }

    /// The tags that the resource has now, if it exists.
    pub fn with_tags(mut self, tags: Option<&Tags>) -> Self {
        tags.into_iter().for_each(|tags| self.context.add_tags("aws:ResourceTag", tags));
        self
    }

    /// The tags that the request sets or removes.
    pub fn with_request_tags(mut self, tags: &Tags) -> Self {
        self.context.add_tags("aws:RequestTag", tags);
        tags.keys().for_each(|key| self.context.add("aws:TagKeys", key));
        self
    }
}
