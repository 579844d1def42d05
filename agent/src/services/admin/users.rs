//! Users, their policies and their credentials.

use keyward_store::Tx;

use super::{Admin, wire};
use crate::auth::credentials::{self, AccessKey};
use crate::auth::policy::PolicyKind;
use crate::auth::tokens::{Holder, Lifetime, Token};
use crate::auth::users::{self, User};
use crate::aws::constraints::{Empty, Epoch, SecretText};
use crate::aws::paging::Page;
use crate::aws::{ApiError, tags};
use crate::services::{Attributes, Call, Resource};

const MAX_CREDENTIALS: usize = 1000;
/// As in Vault.
const DEFAULT_MAX_TTL_SECONDS: i64 = 768 * 3600;

impl Admin {
    pub(super) async fn create_user(
        &self,
        call: &Call,
        request: wire::CreateUser,
    ) -> Result<wire::User, ApiError> {
        let name = iam_name(request.user_name.0)?;
        let tags =
            tags::from_list(&request.tags.unwrap_or_default()).map_err(ApiError::constraint)?;
        let resource = Resource::default()
            .named(&users::arn(&self.core.account, &name))
            .with_request_tags(&tags);
        // Either would let the right to create users be turned into every other.
        let implied = [
            ("keyward:PutUserPolicy", request.policy.is_some()),
            ("keyward:MapUnixIdentity", request.unix_uid.or(request.unix_gid).is_some()),
        ];
        implied
            .iter()
            .filter(|(_, applies)| *applies)
            .try_for_each(|(action, _)| call.require(action, &resource))?;
        call.authorize(&resource).await?;
        if let Some(uid) = request.unix_uid.filter(|uid| crate::auth::is_administrator(*uid)) {
            return Err(ApiError::constraint(format!(
                "uid {uid} is always an administrator, so no policy would apply to it"
            )));
        }
        request.unix_uid.inspect(|uid| call.trail.note("unix_uid", uid));
        request.unix_gid.inspect(|gid| call.trail.note("unix_gid", gid));
        let user = User {
            id: credentials::new_id("KWUS"),
            name,
            policy: request
                .policy
                .map(|text| call.parse_policy(&text, PolicyKind::Identity))
                .transpose()?,
            tags,
            unix_uid: request.unix_uid,
            unix_gid: request.unix_gid,
            created_at: call.now,
        };
        let created = self.core.store.write(move |tx| {
            check_is_new(tx, &user).and_then(|()| Ok(user.insert(tx)?)).map(|()| user)
        });
        Ok(self.describe(created.await?))
    }

    pub(super) async fn get_user(
        &self,
        call: &Call,
        request: wire::NamedUser,
    ) -> Result<wire::User, ApiError> {
        let user = self.authorized_user(call, &request.user_name).await?;
        let id = user.id.clone();
        let credentials = self.core.store.read(move |tx| credentials::list(tx, &id)).await?;
        let shown = credentials.into_iter().map(|credential| wire::Credential {
            id: credential.id,
            r#type: credential.kind,
            created_at: Epoch(credential.created_at),
            expires_at: credential.expires_at.map(Epoch),
        });
        Ok(wire::User { credentials: Some(shown.collect()), ..self.describe(user) })
    }

    pub(super) async fn list_users(
        &self,
        call: &Call,
        request: wire::Listing,
    ) -> Result<wire::UserList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let page = Page::<String>::new(
            "users".into(),
            request.next_token.as_deref(),
            request.max_results,
            100,
        )?;
        let (after, limit) = (page.after.clone().unwrap_or_default(), page.fetch_limit());
        let mut users = self.core.store.read(move |tx| User::page(tx, &after, limit)).await?;
        let next_token = page.finish(&mut users, |user| user.name.clone());
        Ok(wire::UserList {
            users: users.into_iter().map(|user| self.describe(user)).collect(),
            next_token,
        })
    }

    pub(super) async fn delete_user(
        &self,
        call: &Call,
        request: wire::NamedUser,
    ) -> Result<Empty, ApiError> {
        let user = self.authorized_user(call, &request.user_name).await?;
        self.change(user, |tx, user| Ok(user.delete(tx)?)).await
    }

    pub(super) async fn put_user_policy(
        &self,
        call: &Call,
        request: wire::PutUserPolicy,
    ) -> Result<Empty, ApiError> {
        let user = self.authorized_user(call, &request.user_name).await?;
        let policy = call.parse_policy(&request.policy, PolicyKind::Identity)?;
        self.change(user, move |tx, user| Ok(user.set_policy(tx, Some(&policy))?)).await
    }

    pub(super) async fn delete_user_policy(
        &self,
        call: &Call,
        request: wire::NamedUser,
    ) -> Result<Empty, ApiError> {
        let user = self.authorized_user(call, &request.user_name).await?;
        self.change(user, |tx, user| Ok(user.set_policy(tx, None)?)).await
    }

    pub(super) async fn create_access_key(
        &self,
        call: &Call,
        request: wire::NamedUser,
    ) -> Result<wire::NewAccessKey, ApiError> {
        let user = self.authorized_user(call, &request.user_name).await?;
        let (key, secret_access_key) = AccessKey::generate(&self.core.envelope, &user.id).await?;
        let (access_key_id, now) = (key.0.id.clone(), call.now);
        self.change(user, move |tx, user| {
            check_has_room(tx, user).and_then(|()| Ok(key.insert(tx, now)?))
        })
        .await?;
        call.trail.note("credential", &access_key_id);
        Ok(wire::NewAccessKey { access_key_id, secret_access_key: SecretText(secret_access_key) })
    }

    pub(super) async fn create_token(
        &self,
        call: &Call,
        request: wire::CreateToken,
    ) -> Result<wire::NewToken, ApiError> {
        let user = self.authorized_user(call, &request.user_name).await?;
        let max = request.max_ttl_seconds.map(|seconds| seconds.0);
        let lifetime = match request.ttl_seconds.map(|seconds| seconds.0).or(max) {
            Some(ttl) if max.is_some_and(|max| max < ttl) => {
                return Err(ApiError::constraint(
                    "the maximum TTL must not be shorter than the TTL",
                ));
            }
            ttl => ttl.map(|ttl| {
                Lifetime::new(ttl, max.unwrap_or(ttl.max(DEFAULT_MAX_TTL_SECONDS)), call.now)
            }),
        };
        let (record, token) = Token::generate(
            Holder::User { id: user.id.clone(), access_key_id: None },
            lifetime,
            call.now,
        );
        let token_id = record.id.clone();
        self.change(user, move |tx, user| {
            check_has_room(tx, user).and_then(|()| Ok(record.insert(tx)?))
        })
        .await?;
        call.trail.note("credential", &token_id);
        Ok(wire::NewToken {
            token_id,
            token: SecretText(token),
            expires_at: lifetime.map(|lifetime| Epoch(lifetime.expires_at)),
        })
    }

    pub(super) async fn delete_credential(
        &self,
        call: &Call,
        request: wire::DeleteCredential,
    ) -> Result<Empty, ApiError> {
        let id = request.credential_id.0;
        if credentials::looks_like_id(&id) {
            call.trail.note("credential", &id);
        }
        let user = self.authorized_user(call, &request.user_name).await?;
        self.change(user, move |tx, user| match credentials::delete(tx, &user.id, &id)? {
            true => Ok(()),
            false => Err(ApiError::not_found(format!(
                "user {} has no access key or token with that id",
                user.name
            ))),
        })
        .await
    }

    async fn authorized_user(&self, call: &Call, name: &str) -> Result<User, ApiError> {
        let wanted = name.to_owned();
        // Only the exact spelling finds the user, since that is what a policy's ARN is compared with.
        let user = self
            .core
            .store
            .read(move |tx| User::named(tx, &wanted))
            .await?
            .filter(|user| user.name == name);
        let resource = Resource::default().named(&users::arn(&self.core.account, name));
        call.authorize(
            &resource.with_attributes(user.as_ref().map(|user| Attributes::tagged(&user.tags))),
        )
        .await?;
        user.ok_or_else(|| no_such_user(name))
    }

    /// Runs `change` if the user still exists.
    async fn change(
        &self,
        user: User,
        change: impl FnOnce(&Tx<'_>, &User) -> Result<(), ApiError> + Send + 'static,
    ) -> Result<Empty, ApiError> {
        let checked = move |tx: &Tx<'_>| match User::named(tx, &user.name)? {
            Some(current) if current.id == user.id => change(tx, &current),
            _ => Err(no_such_user(&user.name)),
        };
        self.core.store.write(checked).await.map(|()| Empty {})
    }

    fn describe(&self, user: User) -> wire::User {
        wire::User {
            arn: users::arn(&self.core.account, &user.name),
            user_name: user.name,
            user_id: user.id,
            created_at: Epoch(user.created_at),
            policy: user.policy.map(|policy| policy.text().to_owned()),
            unix_uid: user.unix_uid,
            unix_gid: user.unix_gid,
            tags: tags::to_list(user.tags),
            credentials: None,
        }
    }
}

pub(super) fn iam_name(name: String) -> Result<String, ApiError> {
    let is_plain =
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+=,.@_-".contains(&byte));
    is_plain.then_some(name).ok_or_else(|| {
        ApiError::constraint("the name may hold only letters, digits and + = , . @ _ -")
    })
}

fn check_is_new(tx: &Tx<'_>, user: &User) -> Result<(), ApiError> {
    let rivals = [
        ("name", User::named(tx, &user.name)?),
        ("Unix user", user.unix_uid.map_or(Ok(None), |uid| User::with_uid(tx, uid))?),
        ("Unix group", user.unix_gid.map_or(Ok(None), |gid| User::with_gid(tx, gid))?),
    ];
    match rivals.into_iter().find_map(|(what, rival)| Some((what, rival?))) {
        Some((what, rival)) => Err(ApiError::new(
            "EntityAlreadyExistsException",
            format!("user {} already exists with that {what}", rival.name),
        )),
        None => Ok(()),
    }
}

fn check_has_room(tx: &Tx<'_>, user: &User) -> Result<(), ApiError> {
    if credentials::list(tx, &user.id)?.len() >= MAX_CREDENTIALS {
        return Err(ApiError::new(
            "LimitExceededException",
            format!("a user can have at most {MAX_CREDENTIALS} credentials"),
        ));
    }
    Ok(())
}

fn no_such_user(name: &str) -> ApiError {
    ApiError::not_found(format!("there is no user named {name:?}"))
}
