//! Profiles, with their attribute mappings.

use keyward_base::bounded::List;
use keyward_core::call::Call;
use keyward_core::federation::{Profile, ProfileChanges};
use keyward_core::{Error, Services};
use serde_json::Value;

use super::records::{changed, common, naming, reply};
use super::wire;

pub async fn create_profile(
    services: &Services,
    call: &Call,
    request: wire::CreateProfile,
) -> Result<Value, Error> {
    let enabled = request.enabled.unwrap_or(false);
    let common = common(request.name, request.alias_name, enabled, request.tags)?;
    let given = ProfileChanges {
        role_arns: Some(request.role_arns.convert()),
        session_policy: request.session_policy.filter(|text| !text.is_empty()),
        managed_policy_arns: request.managed_policy_arns.map(List::convert),
        duration_seconds: request.duration_seconds.map(|seconds| seconds.0),
        accept_role_session_name: request.accept_role_session_name,
        tip: request.tip_configuration,
    };
    let profile = Profile::new(call, request.require_instance_properties, given);
    let allowed = services.federation.authorize_creation(call, common, profile).await?;
    Ok(reply(services, &services.federation.create_profile(allowed).await?))
}

pub async fn update_profile(
    services: &Services,
    call: &Call,
    request: wire::UpdateProfile,
) -> Result<Value, Error> {
    let profile = services.federation.authorize(call, &request.id).await?;
    let changes = ProfileChanges {
        role_arns: request.role_arns.map(List::convert),
        session_policy: request.session_policy.map(String::from),
        managed_policy_arns: request.managed_policy_arns.map(List::convert),
        duration_seconds: request.duration_seconds.map(|seconds| seconds.0),
        accept_role_session_name: request.accept_role_session_name,
        tip: request.tip_configuration,
    };
    let naming = naming(request.name, request.alias_name);
    Ok(changed(services, services.federation.update_profile(profile, naming, changes).await?))
}

pub async fn put_mapping(
    services: &Services,
    call: &Call,
    request: wire::PutMapping,
) -> Result<Value, Error> {
    let profile = services.federation.authorize(call, &request.id).await?;
    let rules: Vec<_> = request.mapping_rules.0.into_iter().map(|rule| rule.specifier.0).collect();
    let field = request.certificate_field;
    Ok(changed(services, services.federation.put_mapping(profile, field, &rules).await?))
}

pub async fn delete_mapping(
    services: &Services,
    call: &Call,
    request: wire::DeleteMapping,
) -> Result<Value, Error> {
    let profile = services.federation.authorize(call, &request.id).await?;
    let (field, rules) = (request.certificate_field, request.specifiers.unwrap_or_default());
    Ok(changed(services, services.federation.delete_mapping(profile, field, &rules).await?))
}
