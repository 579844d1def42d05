//! Roles, and the named policies that limit their sessions.
use keyward_store::Tx;

use super::{Directory, iam_name};
use crate::call::{Authorized, Call, Resource};
use crate::identity::credentials::new_id;
use crate::identity::roles::{NamedPolicy, Role, policy_arn, role_arn};
use crate::policy::{Policy, PolicyKind};
use crate::{Error, ErrorKind};

const DEFAULT_SESSION_SECONDS: i64 = 3600;

/// What is not set stays as it is. A new role needs both policies.
pub struct RoleSettings {
    pub trust_policy: Option<String>,
    pub policy: Option<String>,
    pub max_session_seconds: Option<i64>,
}

/// A call that may act on the role of this name, whether or not there is one.
pub struct RoleName(String);

/// The same for a named policy.
pub struct PolicyName(String);

impl Directory {
    pub async fn authorize_role<'a>(
        &self,
        call: &'a Call,
        name: String,
    ) -> Result<Authorized<'a, RoleName>, Error> {
        Ok(call
            .authorize(Resource::new(&role_arn(call.account(), &name)))
            .await?
            .on(RoleName(name)))
    }

    pub async fn create_role(
        &self,
        allowed: Authorized<'_, RoleName>,
        settings: RoleSettings,
    ) -> Result<Role, Error> {
        let (allowed, RoleName(name)) = allowed.split();
        let (Some(trust_policy), Some(policy)) = settings.policies(allowed.call())? else {
            return Err(Error::invalid("a role needs a TrustPolicy and a Policy"));
        };
        let role = Role {
            id: new_id("KWRO"),
            name: iam_name(name)?,
            trust_policy,
            policy,
            max_session_seconds: settings.max_session_seconds.unwrap_or(DEFAULT_SESSION_SECONDS),
            created_at: allowed.call().now,
        };
        let insert = move |tx: &Tx<'_>, _: &_| match Role::resembling(tx, &role.name)? {
            Some(rival) => Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("role {} already exists", rival.name),
            )),
            None => Ok(role.save(tx).map(|()| role)?),
        };
        allowed.commit(insert).await
    }

    pub async fn update_role(
        &self,
        allowed: Authorized<'_, RoleName>,
        settings: RoleSettings,
    ) -> Result<Role, Error> {
        let (allowed, RoleName(name)) = allowed.split();
        let (trust_policy, policy) = settings.policies(allowed.call())?;
        let update = move |tx: &Tx<'_>, _: &_| {
            let mut role = find_role(tx, &name)?;
            role.trust_policy = trust_policy.unwrap_or(role.trust_policy);
            role.policy = policy.unwrap_or(role.policy);
            role.max_session_seconds =
                settings.max_session_seconds.unwrap_or(role.max_session_seconds);
            Ok(role.save(tx).map(|()| role)?)
        };
        allowed.commit(update).await
    }

    pub async fn role(&self, allowed: Authorized<'_, RoleName>) -> Result<Role, Error> {
        let RoleName(name) = allowed.into_inner();
        self.core.store.read(move |tx| find_role(tx, &name)).await
    }

    pub async fn delete_role(&self, allowed: Authorized<'_, RoleName>) -> Result<(), Error> {
        let (allowed, RoleName(name)) = allowed.split();
        allowed.commit(move |tx, _| Ok(find_role(tx, &name)?.delete(tx)?)).await
    }

    /// By name.
    pub async fn list_roles(
        &self,
        _: Authorized<'_>,
        after: String,
        limit: u32,
    ) -> Result<Vec<Role>, Error> {
        Ok(self.core.store.read(move |tx| Role::page(tx, &after, limit)).await?)
    }

    pub async fn authorize_policy<'a>(
        &self,
        call: &'a Call,
        name: String,
    ) -> Result<Authorized<'a, PolicyName>, Error> {
        Ok(call
            .authorize(Resource::new(&policy_arn(call.account(), &name)))
            .await?
            .on(PolicyName(name)))
    }

    pub async fn put_policy(
        &self,
        allowed: Authorized<'_, PolicyName>,
        text: &str,
    ) -> Result<NamedPolicy, Error> {
        let (allowed, PolicyName(name)) = allowed.split();
        let name = iam_name(name)?;
        let named =
            NamedPolicy { name, policy: allowed.call().parse_policy(text, PolicyKind::Identity)? };
        allowed.commit(move |tx, _| Ok(named.save(tx).map(|()| named)?)).await
    }

    pub async fn policy(&self, allowed: Authorized<'_, PolicyName>) -> Result<NamedPolicy, Error> {
        let PolicyName(name) = allowed.into_inner();
        self.core
            .store
            .read(move |tx| NamedPolicy::named(tx, &name)?.ok_or_else(|| no_such("policy", &name)))
            .await
    }

    pub async fn delete_policy(&self, allowed: Authorized<'_, PolicyName>) -> Result<(), Error> {
        let (allowed, PolicyName(name)) = allowed.split();
        let delete = move |tx: &Tx<'_>, _: &_| match NamedPolicy::delete(tx, &name)? {
            true => Ok(()),
            false => Err(no_such("policy", &name)),
        };
        allowed.commit(delete).await
    }

    /// By name.
    pub async fn list_policies(
        &self,
        _: Authorized<'_>,
        after: String,
        limit: u32,
    ) -> Result<Vec<NamedPolicy>, Error> {
        Ok(self.core.store.read(move |tx| NamedPolicy::page(tx, &after, limit)).await?)
    }
}

impl RoleSettings {
    /// The trust policy and the role's own.
    fn policies(&self, call: &Call) -> Result<(Option<Policy>, Option<Policy>), Error> {
        let trust = self.trust_policy.as_deref().map(|text| call.parse_trust_policy(text));
        let trust = trust
            .transpose()
            .map_err(|error| Error { message: format!("the trust policy: {error}"), ..error })?;
        let own = self.policy.as_deref().map(|text| call.parse_policy(text, PolicyKind::Identity));
        Ok((trust, own.transpose()?))
    }
}

fn find_role(tx: &Tx<'_>, name: &str) -> Result<Role, Error> {
    Role::named(tx, name)?.ok_or_else(|| no_such("role", name))
}

fn no_such(kind: &str, name: &str) -> Error {
    Error::not_found(format!("there is no {kind} named {name:?}"))
}
