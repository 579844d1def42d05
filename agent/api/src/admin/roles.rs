//! Roles and named policies.

use keyward_core::call::{Call, Resource};
use keyward_core::directory::RoleSettings;
use keyward_core::identity::roles::{NamedPolicy, Role, policy_arn, role_arn};
use keyward_core::{Error, Services};

use super::wire;
use crate::aws::members::{Empty, Epoch};

pub async fn create_role(
    services: &Services,
    call: &Call,
    request: wire::PutRole,
) -> Result<wire::Role, Error> {
    let allowed = services.directory.authorize_role(call, request.name.0.clone()).await?;
    Ok(describe_role(call, services.directory.create_role(allowed, settings(request)).await?))
}

pub async fn update_role(
    services: &Services,
    call: &Call,
    request: wire::PutRole,
) -> Result<wire::Role, Error> {
    let allowed = services.directory.authorize_role(call, request.name.0.clone()).await?;
    Ok(describe_role(call, services.directory.update_role(allowed, settings(request)).await?))
}

pub async fn get_role(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::Role, Error> {
    let allowed = services.directory.authorize_role(call, request.name.0).await?;
    Ok(describe_role(call, services.directory.role(allowed).await?))
}

pub async fn delete_role(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Empty, Error> {
    let allowed = services.directory.authorize_role(call, request.name.0).await?;
    services.directory.delete_role(allowed).await?;
    Ok(Empty {})
}

pub async fn list_roles(
    services: &Services,
    call: &Call,
    request: wire::Listing,
) -> Result<wire::RoleList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let page = request.page("roles".into())?;
    let mut roles =
        services.directory.list_roles(allowed, page.start(), page.fetch_limit()).await?;
    let next_token = page.finish(&mut roles, |role| role.name.clone());
    let roles = roles.into_iter().map(|role| describe_role(call, role)).collect();
    Ok(wire::RoleList { roles, next_token })
}

pub async fn put_policy(
    services: &Services,
    call: &Call,
    request: wire::PutPolicy,
) -> Result<wire::NamedPolicy, Error> {
    let allowed = services.directory.authorize_policy(call, request.name.0).await?;
    Ok(describe_policy(call, services.directory.put_policy(allowed, &request.policy).await?))
}

pub async fn get_policy(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::NamedPolicy, Error> {
    let allowed = services.directory.authorize_policy(call, request.name.0).await?;
    Ok(describe_policy(call, services.directory.policy(allowed).await?))
}

pub async fn delete_policy(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Empty, Error> {
    let allowed = services.directory.authorize_policy(call, request.name.0).await?;
    services.directory.delete_policy(allowed).await?;
    Ok(Empty {})
}

pub async fn list_policies(
    services: &Services,
    call: &Call,
    request: wire::Listing,
) -> Result<wire::PolicyList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let page = request.page("policies".into())?;
    let mut found =
        services.directory.list_policies(allowed, page.start(), page.fetch_limit()).await?;
    let next_token = page.finish(&mut found, |named| named.name.clone());
    let policies = found.into_iter().map(|named| describe_policy(call, named)).collect();
    Ok(wire::PolicyList { policies, next_token })
}

fn settings(request: wire::PutRole) -> RoleSettings {
    RoleSettings {
        trust_policy: request.trust_policy,
        policy: request.policy,
        max_session_seconds: request.max_session_duration.map(|seconds| seconds.0),
    }
}

fn describe_role(call: &Call, role: Role) -> wire::Role {
    wire::Role {
        arn: role_arn(call.account(), &role.name),
        name: role.name,
        role_id: role.id,
        trust_policy: role.trust_policy.text().to_owned(),
        policy: role.policy.text().to_owned(),
        max_session_duration: role.max_session_seconds,
        created_at: Epoch(role.created_at),
    }
}

fn describe_policy(call: &Call, named: NamedPolicy) -> wire::NamedPolicy {
    wire::NamedPolicy {
        arn: policy_arn(call.account(), &named.name),
        name: named.name,
        policy: named.policy.text().to_owned(),
    }
}
