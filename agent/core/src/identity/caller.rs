//! An authenticated identity, with the policies and condition keys that go with it.

use keyward_store::{StoreError, Tx};

use super::roles::{NamedPolicy, Role, stored_policy};
use super::sessions::Grant;
use super::users::User;
use super::{roles, users};
use crate::policy::{Context, Policy, PolicyKind};

/// What a trust policy calls the holder of a certificate.
pub const ROLES_ANYWHERE: &str = "rolesanywhere.amazonaws.com";

/// True only for the session of a host that has proved its key to be in its TPM.
pub const ATTESTED: &str = "keyward:Attested";

/// Condition keys with their values.
pub type Keys = Vec<(String, String)>;

#[derive(Clone, Debug)]
pub struct Caller {
    pub arn: String,
    /// Unlike the ARN, never reused after a deletion.
    pub id: String,
    kind: Kind,
    /// What policies know it as: a session's role, or else its ARN.
    principal: String,
    policy: Option<Policy>,
    /// If there are any, one of them must allow a call too.
    limits: Vec<Policy>,
    keys: Keys,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// Root, the agent's own user, or the agent itself. No policy applies.
    Administrator,
    /// A user, a session or a host.
    Member,
    /// A local process that no user is mapped to, or the holder of a certificate.
    External,
}

impl Caller {
    pub(crate) fn agent(account: &str) -> Self {
        Self::new(Kind::Administrator, format!("arn:aws:iam::{account}:agent"), "agent".into())
    }

    /// One who has proved a certificate and asks for a role.
    pub(crate) fn certificate_holder(subject: &str) -> Self {
        let holder = Self::new(Kind::External, format!("x509:{subject}"), ROLES_ANYWHERE.into());
        let keys = ["aws:PrincipalServiceName", "aws:PrincipalServiceNamesList"]
            .map(|key| (key.to_owned(), ROLES_ANYWHERE.to_owned()));
        Self { principal: ROLES_ANYWHERE.into(), keys: keys.into(), ..holder }
    }

    /// A host, or one who holds its invitation.
    pub(crate) fn host(arn: String, id: String, policy: Policy) -> Self {
        Self { policy: Some(policy), ..Self::new(Kind::Member, arn, id) }
    }

    pub fn is_administrator(&self) -> bool {
        self.kind == Kind::Administrator
    }

    pub fn asks_for_role(&self) -> bool {
        self.principal == ROLES_ANYWHERE
    }

    pub fn is_in_account(&self) -> bool {
        self.kind != Kind::External
    }

    /// The user's or the role's name.
    pub fn name(&self) -> &str {
        self.principal.rsplit(['/', ':']).next().unwrap_or("")
    }

    /// What a `Principal` element may call it.
    pub fn names(&self) -> [&str; 2] {
        [&self.arn, &self.principal]
    }

    pub fn policy(&self) -> Option<&Policy> {
        self.policy.as_ref()
    }

    pub fn limits(&self) -> &[Policy] {
        &self.limits
    }

    pub(super) fn weight(&self) -> usize {
        let keys: usize = self.keys.iter().map(|(key, value)| key.len() + value.len()).sum();
        keys + self.policy.iter().chain(&self.limits).map(Policy::weight).sum::<usize>()
    }

    /// Adds the condition keys that describe this caller.
    pub fn describe(&self, context: &mut Context) {
        context.add("aws:PrincipalArn", &self.principal);
        context.add("aws:userid", &self.id);
        context.add("aws:PrincipalIsAWSService", self.asks_for_role());
        self.keys.iter().for_each(|(key, value)| context.add(key, value));
        // Never absent, so that a Deny of what is not attested misses nobody.
        if !self.asks_for_role() && !self.keys.iter().any(|(key, _)| key == ATTESTED) {
            context.add(ATTESTED, false);
        }
    }

    pub(super) fn administrator(account: &str, uid: u32) -> Self {
        Self::new(Kind::Administrator, format!("arn:aws:iam::{account}:root"), format!("uid:{uid}"))
    }

    pub(super) fn unmapped_process(account: &str, uid: u32) -> Self {
        let arn = format!("arn:aws:iam::{account}:unix-user/{uid}");
        let keys = vec![("aws:PrincipalType".into(), "Anonymous".into())];
        Self { keys, ..Self::new(Kind::External, arn, format!("uid:{uid}")) }
    }

    pub(super) fn user(account: &str, user: User) -> Self {
        let caller = Self::new(Kind::Member, users::arn(account, &user.name), user.id);
        let tags =
            user.tags.into_iter().map(|(key, value)| (format!("aws:PrincipalTag/{key}"), value));
        let keys =
            [("aws:PrincipalType".into(), "User".into()), ("aws:username".into(), user.name)]
                .into_iter()
                .chain(tags)
                .collect();
        Self { policy: user.policy, keys, ..caller }
    }

    /// The role and the named policies are read now, so that a change to them holds at once.
    pub(super) fn session(
        tx: &Tx<'_>,
        account: &str,
        id: String,
        grant: Grant,
    ) -> Result<Self, StoreError> {
        let keys = grant.condition_keys();
        let own_policy =
            grant.policy.map(|text| stored_policy(&text, PolicyKind::Identity)).transpose()?;
        let caller = Self { keys, ..Self::new(Kind::Member, grant.arn, id) };
        let Some(role_id) = grant.role_id else { return Ok(Self { policy: own_policy, ..caller }) };
        let missing = || StoreError::corrupt("a session has outlived its role or policy");
        let role = Role::with_id(tx, &role_id)?.ok_or_else(missing)?;
        let mut limits = Vec::from_iter(own_policy);
        for name in &grant.named_policies {
            limits.push(NamedPolicy::named(tx, name)?.ok_or_else(missing)?.policy);
        }
        let id = format!("{role_id}:{}", caller.name());
        Ok(Self {
            id,
            principal: roles::role_arn(account, &role.name),
            policy: Some(role.policy),
            limits,
            ..caller
        })
    }

    fn new(kind: Kind, arn: String, id: String) -> Self {
        Self {
            principal: arn.clone(),
            arn,
            id,
            kind,
            policy: None,
            limits: Vec::new(),
            keys: Keys::new(),
        }
    }
}
