//! One authenticated call, and the policy check that it must pass.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jiff::Timestamp;

use super::{Core, Trail};
use crate::auth::policy::{Context, Decision, Request};
use crate::auth::{Caller, Origin};
use crate::aws::ApiError;
use crate::aws::tags::Tags;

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
}

/// What a call acts on, with the condition keys that it and the request supply.
#[derive(Clone, Default)]
pub struct Resource {
    arn: String,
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
            entry.region = Some(region.to_owned());
        });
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

    /// The policy check. An allowed change is also put on disk in the audit log before it is made.
    pub async fn authorize(&self, resource: &Resource) -> Result<(), ApiError> {
        self.require(&self.action, resource)?;
        if self.effect == Effect::Changes {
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
        let request = Request { action, resource: &resource.arn, context: &self.context(resource) };
        let why = match self
            .caller
            .policy()
            .map_or(Decision::NotAllowed, |policy| policy.evaluate(&request))
        {
            Decision::Allowed => return Ok(()),
            Decision::Denied => "a policy denies it",
            Decision::NotAllowed => "no policy allows it",
        };
        // Only the audit log says why: that may depend on tags, and so on whether the resource exists.
        let message = format!(
            "User: {} is not authorized to perform: {action} on resource: {}",
            self.caller.arn, resource.arn
        );
        Err(ApiError {
            cause: Some(format!("{action}: {why}")),
            ..ApiError::access_denied(message)
        })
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
        context.add("aws:PrincipalAccount", &self.trail.core.account);
        context.add("aws:ResourceAccount", &self.trail.core.account);
        context.add("aws:RequestedRegion", &self.region);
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
