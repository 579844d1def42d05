//! Profiles.

use keyward_base::arn::Arn;
use serde_json::Value;

use super::RolesAnywhere;
use super::attributes::{self, Mapping};
use super::records::{Common, Content};
use super::wire::{self, Identifier, Tip, TipSubjectSource, camel_case};
use crate::auth::policy::PolicyKind;
use crate::aws::ApiError;
use crate::aws::constraints::Text;
use crate::services::{Call, Resource};

const DEFAULT_SECONDS: i64 = 3600;

camel_case! {
    pub struct Profile {
        pub role_arns: Vec<Identifier>,
        pub session_policy: Option<String>,
        pub managed_policy_arns: Option<Vec<Text<1, 200>>>,
        pub duration_seconds: i64,
        pub accept_role_session_name: bool,
        /// Only kept, as on AWS.
        pub require_instance_properties: Option<bool>,
        pub tip_configuration: Option<Tip>,
        pub attribute_mappings: Vec<Mapping>,
        pub created_by: String,
    }
}

impl Content for Profile {
    const KIND: &str = "profile";
    const MEMBER: &str = "profile";
}

impl RolesAnywhere {
    pub(super) async fn create_profile(
        &self,
        call: &Call,
        request: wire::CreateProfile,
    ) -> Result<Value, ApiError> {
        let common = Common {
            name: request.name,
            alias: request.alias_name,
            enabled: request.enabled.unwrap_or(false),
            tags: request.tags,
        };
        let profile = Profile {
            role_arns: request.role_arns.0,
            session_policy: request.session_policy.filter(|text| !text.is_empty()),
            managed_policy_arns: request.managed_policy_arns.map(|list| list.0),
            duration_seconds: request.duration_seconds.map_or(DEFAULT_SECONDS, |seconds| seconds.0),
            accept_role_session_name: request.accept_role_session_name.unwrap_or(false),
            require_instance_properties: request.require_instance_properties,
            tip_configuration: request.tip_configuration.map(with_default_source),
            attribute_mappings: attributes::defaults(),
            created_by: call.caller.arn.clone(),
        };
        let record = self.draft(call, common, profile).await?;
        let Profile { role_arns, session_policy, managed_policy_arns, .. } = &record.content;
        check(call, role_arns, session_policy.as_deref(), managed_policy_arns.as_deref())?;
        self.insert(record, |_, _| Ok(())).await
    }

    pub(super) async fn update_profile(
        &self,
        call: &Call,
        request: wire::UpdateProfile,
    ) -> Result<Value, ApiError> {
        let record = self.authorized::<Profile>(call, &request.id, Resource::default()).await?;
        let (roles, managed) =
            (request.role_arns.map(|list| list.0), request.managed_policy_arns.map(|list| list.0));
        let passed = roles.clone().unwrap_or_else(|| record.content.role_arns.clone());
        check(call, &passed, request.session_policy.as_deref(), managed.as_deref())?;
        self.change(call, record, move |_, record| {
            let old = record.content.clone();
            // The caller's right to pass the profile's roles was checked for those it had then.
            if roles.is_none() && old.role_arns != passed {
                return Err(ApiError::overtaken());
            }
            record.content = Profile {
                role_arns: passed,
                session_policy: request.session_policy.map(|text| text.0).or(old.session_policy),
                managed_policy_arns: managed.or(old.managed_policy_arns),
                duration_seconds: request
                    .duration_seconds
                    .map_or(old.duration_seconds, |seconds| seconds.0),
                accept_role_session_name: request
                    .accept_role_session_name
                    .unwrap_or(old.accept_role_session_name),
                tip_configuration: request
                    .tip_configuration
                    .map(with_default_source)
                    .or(old.tip_configuration),
                ..old
            };
            record.rename(request.name, request.alias_name)
        })
        .await
    }
}

/// Roles and named policies need not exist yet, as on AWS.
fn check(
    call: &Call,
    roles: &[Identifier],
    session_policy: Option<&str>,
    managed: Option<&[Text<1, 200>]>,
) -> Result<(), ApiError> {
    let is_iam = |arn: &str, kind| {
        Arn::parse(arn).is_some_and(|arn| arn.service == "iam" && arn.resource.starts_with(kind))
    };
    if !roles.iter().all(|arn| is_iam(arn, "role/")) {
        return Err(ApiError::constraint("roleArns: each must be a role's ARN"));
    }
    if !managed.unwrap_or_default().iter().all(|arn| is_iam(arn, "policy/")) {
        return Err(ApiError::constraint("managedPolicyArns: each must be a policy's ARN"));
    }
    for arn in roles {
        call.require(
            "iam:PassRole",
            &Resource::default()
                .named(arn)
                .with_key("iam:PassedToService", crate::auth::ROLES_ANYWHERE),
        )?;
    }
    session_policy.map_or(Ok(()), |text| call.parse_policy(text, PolicyKind::Identity).map(drop))
}

fn with_default_source(tip: Tip) -> Tip {
    Tip { subject_source: tip.subject_source.or(Some(TipSubjectSource::CommonName)), ..tip }
}
