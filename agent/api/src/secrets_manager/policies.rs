//! A secret's resource policy and tags.

use keyward_core::call::Call;
use keyward_core::tags::TagChange;
use keyward_core::{Error, Services, tags};

use super::{identify, wire};
use crate::aws::members::Empty;
use crate::aws::paging::Page;

/// A secret has one policy, under this name.
const POLICY_NAME: &str = "default";

pub async fn put_policy(
    services: &Services,
    call: &Call,
    request: wire::PutPolicy,
) -> Result<wire::Changed, Error> {
    let (id, block_public) = (&request.secret_id, request.block_public_policy == Some(true));
    let allowed = services.secrets.authorize_policy_change(call, id, block_public).await?;
    require_default(request.policy_name.as_deref())?;
    let secret = services.secrets.put_policy(allowed, &request.resource_policy).await?;
    Ok(wire::Changed { policy_name: Some(POLICY_NAME), ..identify(services, &secret) })
}

pub async fn delete_policy(
    services: &Services,
    call: &Call,
    request: wire::NamedPolicy,
) -> Result<wire::Changed, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    require_default(request.policy_name.as_deref())?;
    let secret = services.secrets.delete_policy(secret).await?;
    Ok(wire::Changed { policy_name: Some(POLICY_NAME), ..identify(services, &secret) })
}

pub async fn get_policy(
    services: &Services,
    call: &Call,
    request: wire::NamedPolicy,
) -> Result<wire::Changed, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    secret.require_not_deleted()?;
    if request.policy_name.is_some_and(|name| &*name != POLICY_NAME) {
        return Err(Error::not_found("the secret has no policy of that name"));
    }
    let resource_policy = secret.policy.as_ref().map(|policy| policy.text().to_owned());
    Ok(wire::Changed {
        policy_name: resource_policy.as_ref().map(|_| POLICY_NAME),
        resource_policy,
        ..identify(services, &secret)
    })
}

pub async fn list_policies(
    services: &Services,
    call: &Call,
    request: wire::ListPolicies,
) -> Result<wire::PolicyList, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    secret.require_not_deleted()?;
    // There is never a second page, so this only refuses any token.
    Page::<()>::new("policies".into(), request.next_token.as_deref(), request.max_results, 1)?;
    let summary = secret.policy.as_ref().map(|_| wire::PolicySummary { policy_name: POLICY_NAME });
    Ok(wire::PolicyList { resource_policies: Vec::from_iter(summary) })
}

pub async fn validate_policy(
    services: &Services,
    call: &Call,
    request: wire::ValidatePolicy,
) -> Result<wire::Validation, Error> {
    let allowed = services.secrets.authorize_validation(call, request.secret_id.as_deref()).await?;
    let findings = services.secrets.validate_policy(allowed, &request.resource_policy)?;
    let lockout =
        || format!("with this policy, {} could not change the policy again", call.caller.arn);
    let checks = [
        ("BlockPublicPolicyCheck", findings.why_public),
        ("LockoutCheck", findings.locks_out.then(lockout)),
    ];
    let failed = checks.into_iter().filter_map(|(check_name, problem)| {
        Some(wire::ValidationError { check_name, error_message: problem? })
    });
    let validation_errors: Vec<_> = failed.collect();
    Ok(wire::Validation {
        policy_validation_passed: validation_errors.is_empty(),
        validation_errors,
    })
}

pub async fn tag(
    services: &Services,
    call: &Call,
    request: wire::TagSecret,
) -> Result<Empty, Error> {
    let added = tags::from_list(&request.tags).map_err(Error::invalid)?;
    retag(services, call, &request.secret_id, TagChange::Add(added)).await
}

pub async fn untag(
    services: &Services,
    call: &Call,
    request: wire::UntagSecret,
) -> Result<Empty, Error> {
    retag(services, call, &request.secret_id, TagChange::Remove(request.tag_keys.convert())).await
}

async fn retag(
    services: &Services,
    call: &Call,
    secret_id: &str,
    change: TagChange,
) -> Result<Empty, Error> {
    let secret = services.secrets.authorize_tagging(call, secret_id, &change).await?;
    services.secrets.retag(secret, change).await?;
    Ok(Empty {})
}

fn require_default(name: Option<&str>) -> Result<(), Error> {
    match name {
        None | Some(POLICY_NAME) => Ok(()),
        Some(_) => Err(Error::invalid(format!("PolicyName: only {POLICY_NAME:?} can be changed"))),
    }
}
