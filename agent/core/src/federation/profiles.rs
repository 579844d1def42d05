//! Profiles.

use keyward_base::arn::Arn;
use keyward_base::named_enum;

use super::attributes::Mapping;
use super::records::{Changed, Content, Naming, OnRecord};
use super::{Federation, Record, attributes, records};
use crate::Error;
use crate::call::{Call, Resource};
use crate::policy::PolicyKind;

const DEFAULT_SECONDS: i64 = 3600;

named_enum! {
    pub enum TipStatus {
        Enabled = "ENABLED",
        Disabled = "DISABLED",
    }
}

named_enum! {
    pub enum TipSubjectType {
        User = "user",
        Workload = "workload",
    }
}

named_enum! {
    pub enum TipSubjectSource {
        Uri = "x509SAN/URI",
        CommonName = "x509Subject/CN",
    }
}

stored! { "camelCase":
    /// Trusted identity propagation: which name a session carries as its origin.
    pub struct Tip {
        pub status: TipStatus,
        pub subject_type: Option<TipSubjectType>,
        pub subject_source: Option<TipSubjectSource>,
    }

    pub struct Profile {
        pub role_arns: Vec<String>,
        pub session_policy: Option<String>,
        pub managed_policy_arns: Option<Vec<String>>,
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
}

/// What is not set stays as it is, or in a new profile has its default.
#[derive(Default)]
pub struct ProfileChanges {
    pub role_arns: Option<Vec<String>>,
    pub session_policy: Option<String>,
    pub managed_policy_arns: Option<Vec<String>>,
    pub duration_seconds: Option<i64>,
    pub accept_role_session_name: Option<bool>,
    pub tip: Option<Tip>,
}

impl Profile {
    pub fn new(
        call: &Call,
        require_instance_properties: Option<bool>,
        given: ProfileChanges,
    ) -> Self {
        let defaults = Self {
            role_arns: Vec::new(),
            session_policy: None,
            managed_policy_arns: None,
            duration_seconds: DEFAULT_SECONDS,
            accept_role_session_name: false,
            require_instance_properties,
            tip_configuration: None,
            attribute_mappings: attributes::defaults(),
            created_by: call.caller.arn.clone(),
        };
        defaults.with(given)
    }

    fn with(self, changes: ProfileChanges) -> Self {
        Self {
            role_arns: changes.role_arns.unwrap_or(self.role_arns),
            session_policy: changes.session_policy.or(self.session_policy),
            managed_policy_arns: changes.managed_policy_arns.or(self.managed_policy_arns),
            duration_seconds: changes.duration_seconds.unwrap_or(self.duration_seconds),
            accept_role_session_name: changes
                .accept_role_session_name
                .unwrap_or(self.accept_role_session_name),
            tip_configuration: changes.tip.map(with_default_source).or(self.tip_configuration),
            ..self
        }
    }
}

impl Federation {
    pub async fn create_profile(
        &self,
        allowed: OnRecord<'_, Profile>,
    ) -> Result<Record<Profile>, Error> {
        let Profile { role_arns, session_policy, managed_policy_arns, .. } = &allowed.content;
        check(
            allowed.call(),
            role_arns,
            session_policy.as_deref(),
            managed_policy_arns.as_deref(),
        )?;
        records::insert(allowed, |_, _| Ok(())).await
    }

    pub async fn update_profile(
        &self,
        profile: OnRecord<'_, Profile>,
        naming: Naming,
        changes: ProfileChanges,
    ) -> Result<Changed<Profile>, Error> {
        let ProfileChanges { role_arns, session_policy, managed_policy_arns, .. } = &changes;
        let passed = role_arns.as_ref().unwrap_or(&profile.content.role_arns).clone();
        check(profile.call(), &passed, session_policy.as_deref(), managed_policy_arns.as_deref())?;
        records::change(profile, move |_, record| {
            record.content = record.content.clone().with(changes);
            // The caller's right to pass the profile's roles was checked for those it had then.
            if record.content.role_arns != passed {
                return Err(Error::write_conflict());
            }
            record.rename(naming)
        })
        .await
    }
}

/// Roles and named policies need not exist yet, as on AWS.
pub(super) fn check(
    call: &Call,
    roles: &[String],
    session_policy: Option<&str>,
    managed: Option<&[String]>,
) -> Result<(), Error> {
    let is_iam = |arn: &str, kind| {
        Arn::parse(arn).is_some_and(|arn| arn.service == "iam" && arn.resource.starts_with(kind))
    };
    if !roles.iter().all(|arn| is_iam(arn, "role/")) {
        return Err(Error::invalid("roleArns: each must be a role's ARN"));
    }
    if !managed.unwrap_or_default().iter().all(|arn| is_iam(arn, "policy/")) {
        return Err(Error::invalid("managedPolicyArns: each must be a policy's ARN"));
    }
    for arn in roles {
        call.require(
            "iam:PassRole",
            &Resource::new(arn).with_key("iam:PassedToService", crate::identity::ROLES_ANYWHERE),
        )?;
    }
    session_policy.map_or(Ok(()), |text| call.parse_policy(text, PolicyKind::Identity).map(drop))
}

fn with_default_source(tip: Tip) -> Tip {
    Tip { subject_source: tip.subject_source.or(Some(TipSubjectSource::CommonName)), ..tip }
}
