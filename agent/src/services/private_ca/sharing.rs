//! A CA's resource policy and permissions, and the ways of sharing it that cannot exist here.

use serde_json::{Value, json};

use super::{Authority, INVALID_ARGS, PrivateCa, wire};
use crate::auth::policy::{Policy, PolicyKind};
use crate::aws::ApiError;
use crate::aws::constraints::{Empty, Epoch};
use crate::aws::paging::Page;
use crate::services::{Call, Resource};

/// The one principal that AWS lets a permission name.
const ACM: &str = "acm.amazonaws.com";

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Permission {
    actions: Vec<wire::Action>,
    created_at: jiff::Timestamp,
}

impl PrivateCa {
    pub(super) async fn put_policy(
        &self,
        call: &Call,
        request: wire::PutPolicy,
    ) -> Result<Empty, ApiError> {
        let authority = self.authorized(call, &request.resource_arn, Resource::default()).await?;
        let policy = call
            .parse_policy(&request.policy, PolicyKind::Resource)
            .map_err(|error| ApiError { code: "InvalidPolicyException", ..error })?;
        let after = Resource::default()
            .named(&request.resource_arn)
            .with_attributes(Some(authority.attributes()))
            .with_policy(policy.clone());
        if call.require(call.action(), &after).is_err() {
            return Err(ApiError::new(
                "LockoutPreventedException",
                "under this policy, you could not change it again",
            ));
        }
        self.set_policy(call, &authority, Some(policy)).await
    }

    pub(super) async fn get_policy(
        &self,
        call: &Call,
        request: wire::NamedResource,
    ) -> Result<Value, ApiError> {
        let authority = self.authorized(call, &request.resource_arn, Resource::default()).await?;
        authority.require_not_deleted()?;
        Ok(
            json!({"Policy": authority.policy.ok_or_else(|| ApiError::not_found("the certificate authority has no policy"))?.text()}),
        )
    }

    pub(super) async fn delete_policy(
        &self,
        call: &Call,
        request: wire::NamedResource,
    ) -> Result<Empty, ApiError> {
        self.set_policy(
            call,
            &self.authorized(call, &request.resource_arn, Resource::default()).await?,
            None,
        )
        .await
    }

    pub(super) async fn create_permission(
        &self,
        call: &Call,
        request: wire::CreatePermission,
    ) -> Result<Empty, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        if !self.names_acm(&request.principal, request.source_account.as_deref()) {
            return Err(super::errors::invalid_request(format!(
                "a permission can name only {ACM}, in this account; for users and roles, use PutPolicy"
            )));
        }
        let permission = Permission { actions: request.actions.0, created_at: call.now };
        self.share(call, &authority, move |authority| {
            match authority.permission.replace(permission) {
                Some(_) => Err(ApiError::new(
                    "PermissionAlreadyExistsException",
                    format!("{ACM} already has a permission"),
                )),
                None => Ok(()),
            }
        })
        .await
    }

    pub(super) async fn delete_permission(
        &self,
        call: &Call,
        request: wire::DeletePermission,
    ) -> Result<Empty, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        let names_acm = self.names_acm(&request.principal, request.source_account.as_deref());
        self.share(call, &authority, move |authority| {
            authority
                .permission
                .take_if(|_| names_acm)
                .map(drop)
                .ok_or_else(|| ApiError::not_found("that principal has no permission"))
        })
        .await
    }

    pub(super) async fn list_permissions(
        &self,
        call: &Call,
        request: wire::ListWithin,
    ) -> Result<Value, ApiError> {
        let arn = &request.certificate_authority_arn;
        let authority = self.authorized(call, arn, Resource::default()).await?;
        authority.require_not_deleted()?;
        // There is never a second page, so this only refuses any token.
        Page::<()>::new(
            "permissions".into(),
            request.next_token.as_deref(),
            request.max_results,
            1,
        )?;
        let show = |Permission { actions, created_at }| {
            let allowed: Vec<_> =
                actions.iter().map(|action| format!("acm-pca:{action}")).collect();
            let policy = json!({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Principal": {"Service": ACM}, "Action": allowed, "Resource": arn}]});
            json!({"CertificateAuthorityArn": arn, "CreatedAt": Epoch(created_at), "Principal": ACM, "SourceAccount": self.core.account, "Actions": actions, "Policy": policy.to_string()})
        };
        Ok(json!({"Permissions": Vec::from_iter(authority.permission.map(show))}))
    }

    pub(super) async fn refuse_replicas(
        &self,
        call: &Call,
        request: Value,
    ) -> Result<Empty, ApiError> {
        self.refuse(
            call,
            &request,
            "a CA has no replicas here, because its key cannot leave its device",
        )
        .await
    }

    pub(super) async fn refuse_associations(
        &self,
        call: &Call,
        request: Value,
    ) -> Result<Empty, ApiError> {
        self.refuse(
            call,
            &request,
            "a CA has no associations here, because there is no AWS service to associate it with",
        )
        .await
    }

    async fn refuse(&self, call: &Call, request: &Value, why: &str) -> Result<Empty, ApiError> {
        self.authorized(
            call,
            request["CertificateAuthorityArn"].as_str().unwrap_or(""),
            Resource::default(),
        )
        .await?;
        Err(ApiError::new(INVALID_ARGS, why))
    }

    fn names_acm(&self, principal: &str, account: Option<&str>) -> bool {
        principal == ACM && account.is_none_or(|account| account == self.core.account)
    }

    async fn set_policy(
        &self,
        call: &Call,
        authority: &Authority,
        policy: Option<Policy>,
    ) -> Result<Empty, ApiError> {
        self.share(call, authority, |authority| {
            authority.policy = policy;
            Ok(())
        })
        .await
    }

    async fn share(
        &self,
        call: &Call,
        authority: &Authority,
        change: impl FnOnce(&mut Authority) -> Result<(), ApiError> + Send + 'static,
    ) -> Result<Empty, ApiError> {
        self.change(call, authority, |tx, mut authority| {
            authority.require_not_deleted()?;
            change(&mut authority)?;
            authority.save_sharing(tx)?;
            Ok(Empty {})
        })
        .await
    }
}
