//! A secret's resource policy.

use super::{Secret, SecretsManager, wire};
use crate::auth::policy::{Policy, PolicyKind};
use crate::aws::ApiError;
use crate::aws::paging::Page;
use crate::services::{Call, Resource};

/// A secret has one policy, under this name.
const POLICY_NAME: &str = "default";
const PUT_POLICY: &str = "secretsmanager:PutResourcePolicy";

impl SecretsManager {
    pub(super) async fn put_policy(
        &self,
        call: &Call,
        request: wire::PutPolicy,
    ) -> Result<wire::Changed, ApiError> {
        let block_public = request.block_public_policy == Some(true);
        let asked = Resource::default().with_key("secretsmanager:BlockPublicPolicy", block_public);
        let secret = self.authorized(call, &request.secret_id, asked).await?;
        require_default(request.policy_name.as_deref())?;
        let policy = call.parse_policy(&request.resource_policy, PolicyKind::Resource)?;
        if let Some(why) = policy.why_public(&self.arn(&secret)).filter(|_| block_public) {
            return Err(ApiError::new(
                "PublicPolicyException",
                format!("BlockPublicPolicy refuses this policy: {why}"),
            ));
        }
        self.set_policy(call, &secret, Some(policy)).await
    }

    pub(super) async fn delete_policy(
        &self,
        call: &Call,
        request: wire::NamedPolicy,
    ) -> Result<wire::Changed, ApiError> {
        let secret = self.authorized(call, &request.secret_id, Resource::default()).await?;
        require_default(request.policy_name.as_deref())?;
        self.set_policy(call, &secret, None).await
    }

    pub(super) async fn get_policy(
        &self,
        call: &Call,
        request: wire::NamedPolicy,
    ) -> Result<wire::Changed, ApiError> {
        let secret = self.authorized(call, &request.secret_id, Resource::default()).await?;
        secret.require_not_deleted()?;
        if request.policy_name.is_some_and(|name| &*name != POLICY_NAME) {
            return Err(ApiError::not_found("the secret has no policy of that name"));
        }
        let resource_policy = secret.policy.as_ref().map(|policy| policy.text().to_owned());
        Ok(wire::Changed {
            policy_name: resource_policy.as_ref().map(|_| POLICY_NAME),
            resource_policy,
            ..self.identify(&secret)
        })
    }

    pub(super) async fn list_policies(
        &self,
        call: &Call,
        request: wire::ListPolicies,
    ) -> Result<wire::PolicyList, ApiError> {
        let secret = self.authorized(call, &request.secret_id, Resource::default()).await?;
        secret.require_not_deleted()?;
        // There is never a second page, so this only refuses any token.
        Page::<()>::new("policies".into(), request.next_token.as_deref(), request.max_results, 1)?;
        Ok(wire::PolicyList {
            resource_policies: secret
                .policy
                .iter()
                .map(|_| wire::PolicySummary { policy_name: POLICY_NAME })
                .collect(),
        })
    }

    pub(super) async fn validate_policy(
        &self,
        call: &Call,
        request: wire::ValidatePolicy,
    ) -> Result<wire::Validation, ApiError> {
        let asked = Resource::default().with_key("secretsmanager:BlockPublicPolicy", true);
        let (arn, resource) = match &request.secret_id {
            Some(secret_id) => {
                let secret = self.authorized(call, secret_id, asked.clone()).await?;
                (self.arn(&secret), self.resource(call, secret_id, Some(&secret), asked))
            }
            None => call
                .authorize(&Resource::any())
                .await
                .map(|()| ("*".to_owned(), asked.named("*")))?,
        };
        call.require(PUT_POLICY, &resource)?;
        let policy = call.parse_policy(&request.resource_policy, PolicyKind::Resource)?;

        let public = policy.why_public(&arn).map(|why| wire::ValidationError {
            check_name: "BlockPublicPolicyCheck",
            error_message: why,
        });
        let lockout = call.require(PUT_POLICY, &resource.with_policy(policy)).err().map(|_| {
            wire::ValidationError {
                check_name: "LockoutCheck",
                error_message: format!(
                    "with this policy, {} could not change the policy again",
                    call.caller.arn
                ),
            }
        });
        let validation_errors: Vec<_> = public.into_iter().chain(lockout).collect();
        Ok(wire::Validation {
            policy_validation_passed: validation_errors.is_empty(),
            validation_errors,
        })
    }

    async fn set_policy(
        &self,
        call: &Call,
        secret: &Secret,
        policy: Option<Policy>,
    ) -> Result<wire::Changed, ApiError> {
        self.edit(call, secret, |_, secret| {
            secret.policy = policy;
            Ok(())
        })
        .await?;
        Ok(wire::Changed { policy_name: Some(POLICY_NAME), ..self.identify(secret) })
    }
}

fn require_default(name: Option<&str>) -> Result<(), ApiError> {
    match name {
        None | Some(POLICY_NAME) => Ok(()),
        Some(_) => {
            Err(ApiError::constraint(format!("PolicyName: only {POLICY_NAME:?} can be changed")))
        }
    }
}
