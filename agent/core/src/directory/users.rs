//! Users and their policies.

use keyward_store::Tx;

use super::{Directory, iam_name};
use crate::call::{Attributes, Authorized, Call, Permit, Resource};
use crate::identity::users::User;
use crate::identity::{credentials, users};
use crate::policy::PolicyKind;
use crate::tags::{TagChange, Tags};
use crate::{Error, ErrorKind};

pub struct NewUser {
    pub name: String,
    pub policy: Option<String>,
    pub tags: Tags,
    pub unix_uid: Option<u32>,
    pub unix_gid: Option<u32>,
}

/// What is not set stays as it is.
pub struct UserChanges {
    pub policy: Option<String>,
    pub unix_uid: Option<Option<u32>>,
    pub unix_gid: Option<Option<u32>>,
    pub added_tags: Tags,
    pub removed_tags: Vec<String>,
}

impl Directory {
    pub async fn authorize_new_user<'a>(
        &self,
        call: &'a Call,
        new: NewUser,
    ) -> Result<Authorized<'a, NewUser>, Error> {
        let new = NewUser { name: iam_name(new.name)?, ..new };
        let resource =
            Resource::new(&users::arn(call.account(), &new.name)).with_request_tags(&new.tags);
        let implied =
            implied_actions(new.policy.is_some(), new.unix_uid.or(new.unix_gid).is_some());
        call.require_those(&implied, &resource)?;
        Ok(call.authorize(resource).await?.on(new))
    }

    pub async fn authorize_user<'a>(
        &self,
        call: &'a Call,
        name: &str,
    ) -> Result<Authorized<'a, User>, Error> {
        self.authorize_user_with(call, name, Resource::default(), &[]).await
    }

    /// It takes the same further rights as giving these things to a new user.
    pub async fn authorize_user_update<'a>(
        &self,
        call: &'a Call,
        name: &str,
        changes: UserChanges,
    ) -> Result<Authorized<'a, (User, UserChanges)>, Error> {
        let asked = Resource::default()
            .with_request_tags(&changes.added_tags)
            .with_tag_keys(&changes.removed_tags);
        let implied = implied_actions(
            changes.policy.is_some(),
            changes.unix_uid.or(changes.unix_gid).is_some(),
        );
        let (allowed, user) = self.authorize_user_with(call, name, asked, &implied).await?.split();
        Ok(allowed.on((user, changes)))
    }

    pub async fn update_user(
        &self,
        allowed: Authorized<'_, (User, UserChanges)>,
    ) -> Result<(), Error> {
        let (allowed, (user, changes)) = allowed.split();
        let call = allowed.call();
        note_mapping(call, changes.unix_uid.flatten(), changes.unix_gid.flatten())?;
        let policy = changes
            .policy
            .map(|text| call.parse_policy(&text, PolicyKind::Identity))
            .transpose()?;
        change(allowed.on(user), move |tx, user| {
            let mut user = User {
                policy: policy.or(user.policy.clone()),
                unix_uid: changes.unix_uid.unwrap_or(user.unix_uid),
                unix_gid: changes.unix_gid.unwrap_or(user.unix_gid),
                ..user.clone()
            };
            TagChange::Remove(changes.removed_tags).apply(&mut user.tags)?;
            TagChange::Add(changes.added_tags).apply(&mut user.tags)?;
            check_has_no_rival(tx, &user)?;
            Ok(user.save(tx)?)
        })
        .await
    }

    async fn authorize_user_with<'a>(
        &self,
        call: &'a Call,
        name: &str,
        asked: Resource,
        implied: &[(&str, bool)],
    ) -> Result<Authorized<'a, User>, Error> {
        let wanted = name.to_owned();
        let found = self.core.store.read(move |tx| User::named(tx, &wanted)).await?;
        // Only the exact spelling finds the user, since that is what a policy's ARN is compared with.
        let found = found.filter(|user| user.name == name);
        let resource = asked
            .named(&users::arn(call.account(), name))
            .with_attributes(found.as_ref().map(|user| Attributes::tagged(&user.tags)));
        call.require_those(implied, &resource)?;
        Ok(call.authorize(resource).await?.on(found.ok_or_else(|| no_such_user(name))?))
    }

    pub async fn create_user(&self, allowed: Authorized<'_, NewUser>) -> Result<User, Error> {
        let (allowed, NewUser { name, policy, tags, unix_uid, unix_gid }) = allowed.split();
        let call = allowed.call();
        note_mapping(call, unix_uid, unix_gid)?;
        let policy =
            policy.map(|text| call.parse_policy(&text, PolicyKind::Identity)).transpose()?;
        let id = credentials::new_id("KWUS");
        let user = User { id, name, policy, tags, unix_uid, unix_gid, created_at: call.now };
        let insert = move |tx: &Tx<'_>, _: &_| {
            check_has_no_rival(tx, &user)?;
            user.save(tx)?;
            Ok(user)
        };
        allowed.commit(insert).await
    }

    /// By name.
    pub async fn list_users(
        &self,
        _: Authorized<'_>,
        after: String,
        limit: u32,
    ) -> Result<Vec<User>, Error> {
        Ok(self.core.store.read(move |tx| User::page(tx, &after, limit)).await?)
    }

    pub async fn delete_user(&self, user: Authorized<'_, User>) -> Result<(), Error> {
        change(user, |tx, user| Ok(user.delete(tx)?)).await
    }

    pub async fn set_user_policy(
        &self,
        user: Authorized<'_, User>,
        text: Option<&str>,
    ) -> Result<(), Error> {
        let policy =
            text.map(|text| user.call().parse_policy(text, PolicyKind::Identity)).transpose()?;
        change(user, move |tx, user| Ok(user.set_policy(tx, policy.as_ref())?)).await
    }
}

/// Runs `change` if the user still exists, and the call is still allowed on it.
pub(super) async fn change(
    allowed: Authorized<'_, User>,
    change: impl FnOnce(&Tx<'_>, &User) -> Result<(), Error> + Send + 'static,
) -> Result<(), Error> {
    let (allowed, user) = allowed.split();
    let confirmed = move |tx: &Tx<'_>, permit: &Permit| {
        let current = User::named(tx, &user.name)?.filter(|current| current.id == user.id);
        let current = current.ok_or_else(|| no_such_user(&user.name))?;
        permit.confirm(Attributes::tagged(&current.tags))?;
        change(tx, &current)
    };
    allowed.commit(confirmed).await
}

/// Either would let the right to create or change users be turned into every other.
fn implied_actions(sets_policy: bool, maps_identity: bool) -> [(&'static str, bool); 2] {
    [("keyward:PutUserPolicy", sets_policy), ("keyward:MapUnixIdentity", maps_identity)]
}

fn note_mapping(call: &Call, unix_uid: Option<u32>, unix_gid: Option<u32>) -> Result<(), Error> {
    if let Some(uid) = unix_uid.filter(|uid| crate::identity::is_administrator(*uid)) {
        return Err(Error::invalid(format!(
            "uid {uid} is always an administrator, so no policy would apply to it"
        )));
    }
    unix_uid.inspect(|uid| call.trail.note("unix_uid", uid));
    unix_gid.inspect(|gid| call.trail.note("unix_gid", gid));
    Ok(())
}

fn check_has_no_rival(tx: &Tx<'_>, user: &User) -> Result<(), Error> {
    let rivals = [
        ("name", User::named(tx, &user.name)?),
        ("Unix user", user.unix_uid.map_or(Ok(None), |uid| User::with_uid(tx, uid))?),
        ("Unix group", user.unix_gid.map_or(Ok(None), |gid| User::with_gid(tx, gid))?),
    ];
    match rivals
        .into_iter()
        .find_map(|(what, rival)| Some((what, rival.filter(|rival| rival.id != user.id)?)))
    {
        Some((what, rival)) => Err(Error::new(
            ErrorKind::AlreadyExists,
            format!("user {} already exists with that {what}", rival.name),
        )),
        None => Ok(()),
    }
}

fn no_such_user(name: &str) -> Error {
    Error::not_found(format!("there is no user named {name:?}"))
}
