//! Decides whether one caller's request may do an action to a resource.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use jiff::Timestamp;

use super::{Attributes, Resource};
use crate::Error;
use crate::identity::{Caller, Delivery};
use crate::policy::{Context, Decision, Identity, Judges, Policy, Request};

/// For a call that makes many checks. Each has a smaller limit of its own.
const MAX_POLICY_STEPS: usize = 20_000_000;

pub(super) struct PolicyCheck {
    pub caller: Arc<Caller>,
    pub account: String,
    pub region: String,
    pub delivery: Delivery,
    pub now: Timestamp,
    pub steps: AtomicUsize,
}

/// A check that has passed. The resource's tags or policy may change before the call commits.
#[derive(Clone)]
pub struct Permit(Arc<Passed>);

struct Passed {
    check: Arc<PolicyCheck>,
    actions: Vec<String>,
    resource: Resource,
}

impl Permit {
    pub(super) fn new(check: &Arc<PolicyCheck>, actions: &[&str], resource: Resource) -> Self {
        let actions = actions.iter().map(ToString::to_string).collect();
        Self(Arc::new(Passed { check: check.clone(), actions, resource }))
    }

    /// Call in the transaction that makes the change, with the resource as it is there.
    pub fn confirm(&self, current: Attributes) -> Result<(), Error> {
        let Passed { check, actions, resource } = &*self.0;
        if resource.attributes == current {
            return Ok(());
        }
        let resource = resource.clone().with_attributes(Some(current));
        actions.iter().try_for_each(|action| check.require(action, &resource))
    }
}

impl PolicyCheck {
    pub fn require(&self, action: &str, resource: &Resource) -> Result<(), Error> {
        let Some(why) = self.why_refused(action, resource) else { return Ok(()) };
        // Only the audit log says why: that may depend on tags, and so on whether the resource exists.
        let message = format!(
            "User: {} is not authorized to perform: {action} on resource: {}",
            self.caller.arn,
            resource.shown_as.as_ref().unwrap_or(&resource.arn)
        );
        Err(Error::denied(message).with_cause(format!("{action}: {why}")))
    }

    pub fn may_act_under(&self, actions: &[&str], prefix: &str) -> bool {
        self.caller.is_administrator()
            || self.caller.policy().is_some_and(|policy| {
                policy.reaches_under(actions, prefix, &self.context(&Resource::default()))
            })
    }

    fn why_refused(&self, action: &str, resource: &Resource) -> Option<&'static str> {
        let (caller, resource_policy) = (&self.caller, resource.attributes.policy.as_ref());
        if caller.is_administrator() {
            return None;
        }
        let account = caller.is_in_account().then_some(self.account.as_str());
        let mut policies =
            caller.policy().into_iter().chain(caller.limits()).chain(resource_policy);
        let context = if policies.any(Policy::uses_keys) {
            self.context(resource)
        } else {
            Context::default()
        };
        let request = Request {
            caller: Identity { names: &caller.names(), account },
            action,
            resource: &resource.arn,
            context: &context,
        };
        let evaluate = |policy: &Policy| {
            if self.steps.load(Ordering::Relaxed) > MAX_POLICY_STEPS {
                return Decision::TooCostly;
            }
            let decision = policy.evaluate(&request);
            self.steps.fetch_add(request.context.steps(), Ordering::Relaxed);
            decision
        };
        let own = caller.policy().map(evaluate);
        let limit = caller.limits().iter().map(evaluate).max();
        let decision = own.max(resource_policy.map(evaluate));
        match (decision.unwrap_or(Decision::NotAllowed), limit) {
            (Decision::TooCostly, _) | (_, Some(Decision::TooCostly)) => {
                Some("a policy's wildcards take too long to match this request")
            }
            (Decision::Denied, _) | (_, Some(Decision::Denied)) => Some("a policy denies it"),
            _ if resource.is_open && caller.is_in_account() => None,
            (Decision::NotAllowed, _) => Some("no policy allows it"),
            (_, Some(Decision::NotAllowed)) => Some("no session policy allows it"),
            (Decision::Allowed, _) => None,
        }
    }

    fn context(&self, resource: &Resource) -> Context {
        let mut context = resource.context();
        self.caller.describe(&mut context);
        self.delivery.describe(&mut context);
        if self.caller.is_in_account() {
            context.add("aws:PrincipalAccount", &self.account);
        }
        context.add("aws:ResourceAccount", &self.account);
        let region = resource.region.as_ref().unwrap_or(&self.region);
        if !region.is_empty() {
            context.add("aws:RequestedRegion", region);
        }
        context.add("aws:CurrentTime", format!("{:.0}", self.now));
        context.add("aws:EpochTime", self.now.as_second());
        let judges = if self.caller.asks_for_role() { Judges::Trust } else { Judges::Calls };
        debug_assert_eq!(context.keys().find(|key| !judges.supplies(key)), None, "an unlisted key");
        context
    }
}
