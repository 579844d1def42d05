//! Roles, and the named policies that limit their sessions.

use super::users::iam_name;
use super::{Admin, wire};
use crate::auth::credentials::new_id;
use crate::auth::policy::{Policy, PolicyKind};
use crate::auth::roles::{NamedPolicy, Role, policy_arn, role_arn};
use crate::aws::ApiError;
use crate::aws::constraints::{Empty, Epoch};
use crate::aws::paging::Page;
use crate::services::{Call, Resource};

const DEFAULT_SESSION_SECONDS: i64 = 3600;

impl Admin {
    pub(super) async fn create_role(
        &self,
        call: &Call,
        request: wire::PutRole,
    ) -> Result<wire::Role, ApiError> {
        self.authorize_on_role(call, &request.name).await?;
        let (Some(trust_policy), Some(policy)) = request.policies(call)? else {
            return Err(ApiError::constraint("a role needs a TrustPolicy and a Policy"));
        };
        let max_session_seconds =
            request.max_session_duration.map_or(DEFAULT_SESSION_SECONDS, |seconds| seconds.0);
        let role = Role {
            id: new_id("KWRO"),
            name: iam_name(request.name.0)?,
            trust_policy,
            policy,
            max_session_seconds,
            created_at: call.now,
        };
        let created = self.core.store.write(move |tx| match Role::resembling(tx, &role.name)? {
            Some(rival) => Err(ApiError::new(
                "EntityAlreadyExistsException",
                format!("role {} already exists", rival.name),
            )),
            None => Ok(role.save(tx).map(|()| role)?),
        });
        Ok(self.describe_role(created.await?))
    }

    pub(super) async fn update_role(
        &self,
        call: &Call,
        request: wire::PutRole,
    ) -> Result<wire::Role, ApiError> {
        self.authorize_on_role(call, &request.name).await?;
        let (trust_policy, policy) = request.policies(call)?;
        let updated = self.core.store.write(move |tx| {
            let mut role =
                Role::named(tx, &request.name)?.ok_or_else(|| no_such("role", &request.name))?;
            role.trust_policy = trust_policy.unwrap_or(role.trust_policy);
            role.policy = policy.unwrap_or(role.policy);
            role.max_session_seconds =
                request.max_session_duration.map_or(role.max_session_seconds, |seconds| seconds.0);
            Ok::<_, ApiError>(role.save(tx).map(|()| role)?)
        });
        Ok(self.describe_role(updated.await?))
    }

    pub(super) async fn get_role(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<wire::Role, ApiError> {
        self.authorize_on_role(call, &request.name).await?;
        let role = self.core.store.read(move |tx| {
            Role::named(tx, &request.name)?.ok_or_else(|| no_such("role", &request.name))
        });
        Ok(self.describe_role(role.await?))
    }

    pub(super) async fn delete_role(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<Empty, ApiError> {
        self.authorize_on_role(call, &request.name).await?;
        self.core
            .store
            .write(move |tx| {
                Role::named(tx, &request.name)?
                    .ok_or_else(|| no_such("role", &request.name))?
                    .delete(tx)?;
                Ok(Empty {})
            })
            .await
    }

    pub(super) async fn list_roles(
        &self,
        call: &Call,
        request: wire::Listing,
    ) -> Result<wire::RoleList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let page = Page::<String>::new(
            "roles".into(),
            request.next_token.as_deref(),
            request.max_results,
            100,
        )?;
        let (after, limit) = (page.after.clone().unwrap_or_default(), page.fetch_limit());
        let mut roles = self.core.store.read(move |tx| Role::page(tx, &after, limit)).await?;
        let next_token = page.finish(&mut roles, |role| role.name.clone());
        Ok(wire::RoleList {
            roles: roles.into_iter().map(|role| self.describe_role(role)).collect(),
            next_token,
        })
    }

    pub(super) async fn put_policy(
        &self,
        call: &Call,
        request: wire::PutPolicy,
    ) -> Result<wire::NamedPolicy, ApiError> {
        self.authorize_on_policy(call, &request.name).await?;
        let named = NamedPolicy {
            name: iam_name(request.name.0)?,
            policy: call.parse_policy(&request.policy, PolicyKind::Identity)?,
        };
        Ok(self.describe_policy(
            self.core.store.write(move |tx| named.save(tx).map(|()| named)).await?,
        ))
    }

    pub(super) async fn get_policy(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<wire::NamedPolicy, ApiError> {
        self.authorize_on_policy(call, &request.name).await?;
        let named = self.core.store.read(move |tx| {
            NamedPolicy::named(tx, &request.name)?.ok_or_else(|| no_such("policy", &request.name))
        });
        Ok(self.describe_policy(named.await?))
    }

    pub(super) async fn delete_policy(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<Empty, ApiError> {
        self.authorize_on_policy(call, &request.name).await?;
        self.core
            .store
            .write(move |tx| {
                NamedPolicy::delete(tx, &request.name)?
                    .then_some(Empty {})
                    .ok_or_else(|| no_such("policy", &request.name))
            })
            .await
    }

    pub(super) async fn list_policies(
        &self,
        call: &Call,
        request: wire::Listing,
    ) -> Result<wire::PolicyList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let page = Page::<String>::new(
            "policies".into(),
            request.next_token.as_deref(),
            request.max_results,
            100,
        )?;
        let (after, limit) = (page.after.clone().unwrap_or_default(), page.fetch_limit());
        let mut policies =
            self.core.store.read(move |tx| NamedPolicy::page(tx, &after, limit)).await?;
        let next_token = page.finish(&mut policies, |named| named.name.clone());
        Ok(wire::PolicyList {
            policies: policies.into_iter().map(|named| self.describe_policy(named)).collect(),
            next_token,
        })
    }

    async fn authorize_on_role(&self, call: &Call, name: &str) -> Result<(), ApiError> {
        call.authorize(&Resource::default().named(&role_arn(&self.core.account, name))).await
    }

    async fn authorize_on_policy(&self, call: &Call, name: &str) -> Result<(), ApiError> {
        call.authorize(&Resource::default().named(&policy_arn(&self.core.account, name))).await
    }

    fn describe_role(&self, role: Role) -> wire::Role {
        wire::Role {
            arn: role_arn(&self.core.account, &role.name),
            name: role.name,
            role_id: role.id,
            trust_policy: role.trust_policy.text().to_owned(),
            policy: role.policy.text().to_owned(),
            max_session_duration: role.max_session_seconds,
            created_at: Epoch(role.created_at),
        }
    }

    fn describe_policy(&self, named: NamedPolicy) -> wire::NamedPolicy {
        wire::NamedPolicy {
            arn: policy_arn(&self.core.account, &named.name),
            name: named.name,
            policy: named.policy.text().to_owned(),
        }
    }
}

impl wire::PutRole {
    /// The trust policy and the role's own.
    fn policies(&self, call: &Call) -> Result<(Option<Policy>, Option<Policy>), ApiError> {
        let trust =
            self.trust_policy.as_deref().map(|text| call.parse_trust_policy(text)).transpose();
        let trust = trust
            .map_err(|error| ApiError { message: format!("the trust policy: {error}"), ..error })?;
        Ok((
            trust,
            self.policy
                .as_deref()
                .map(|text| call.parse_policy(text, PolicyKind::Identity))
                .transpose()?,
        ))
    }
}

fn no_such(kind: &str, name: &str) -> ApiError {
    ApiError::not_found(format!("there is no {kind} named {name:?}"))
}
