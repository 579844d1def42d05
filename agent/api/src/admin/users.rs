//! Users, their policies and their credentials.

use keyward_base::bounded::SecretText;
use keyward_core::call::{Call, Resource};
use keyward_core::directory::{NewUser, UserChanges};
use keyward_core::identity::users::User;
use keyward_core::identity::{credentials, users};
use keyward_core::{Error, Services, tags};

use super::wire;
use crate::aws::members::{Empty, Epoch};

pub async fn create_user(
    services: &Services,
    call: &Call,
    request: wire::CreateUser,
) -> Result<wire::User, Error> {
    let new = NewUser {
        name: request.user_name.0,
        policy: request.policy,
        tags: tags::from_list(&request.tags.unwrap_or_default()).map_err(Error::invalid)?,
        unix_uid: request.unix_uid,
        unix_gid: request.unix_gid,
    };
    let allowed = services.directory.authorize_new_user(call, new).await?;
    Ok(describe(call, services.directory.create_user(allowed).await?))
}

pub async fn update_user(
    services: &Services,
    call: &Call,
    request: wire::UpdateUser,
) -> Result<Empty, Error> {
    let mapping = |id: Option<u32>, is_removed| match (id, is_removed == Some(true)) {
        (Some(_), true) => Err(Error::invalid("a Unix id cannot be both set and removed")),
        (id, is_removed) => Ok((is_removed || id.is_some()).then_some(id)),
    };
    let changes = UserChanges {
        policy: request.policy,
        unix_uid: mapping(request.unix_uid, request.remove_unix_uid)?,
        unix_gid: mapping(request.unix_gid, request.remove_unix_gid)?,
        added_tags: tags::from_list(&request.tags.unwrap_or_default()).map_err(Error::invalid)?,
        removed_tags: request.remove_tags.map(|keys| keys.convert()).unwrap_or_default(),
    };
    let allowed =
        services.directory.authorize_user_update(call, &request.user_name, changes).await?;
    services.directory.update_user(allowed).await.map(|()| Empty {})
}

pub async fn get_user(
    services: &Services,
    call: &Call,
    request: wire::NamedUser,
) -> Result<wire::User, Error> {
    let user = services.directory.authorize_user(call, &request.user_name).await?;
    let credentials = services.directory.credentials(&user).await?;
    let shown = credentials.into_iter().map(|credential| wire::Credential {
        id: credential.id,
        r#type: credential.kind,
        created_at: Epoch(credential.created_at),
        expires_at: credential.expires_at.map(Epoch),
    });
    Ok(wire::User { credentials: Some(shown.collect()), ..describe(call, user.into_inner()) })
}

pub async fn list_users(
    services: &Services,
    call: &Call,
    request: wire::Listing,
) -> Result<wire::UserList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let page = request.page("users".into())?;
    let mut users =
        services.directory.list_users(allowed, page.start(), page.fetch_limit()).await?;
    let next_token = page.finish(&mut users, |user| user.name.clone());
    let users = users.into_iter().map(|user| describe(call, user)).collect();
    Ok(wire::UserList { users, next_token })
}

pub async fn delete_user(
    services: &Services,
    call: &Call,
    request: wire::NamedUser,
) -> Result<Empty, Error> {
    let user = services.directory.authorize_user(call, &request.user_name).await?;
    services.directory.delete_user(user).await?;
    Ok(Empty {})
}

pub async fn put_user_policy(
    services: &Services,
    call: &Call,
    request: wire::PutUserPolicy,
) -> Result<Empty, Error> {
    let user = services.directory.authorize_user(call, &request.user_name).await?;
    services.directory.set_user_policy(user, Some(&request.policy)).await?;
    Ok(Empty {})
}

pub async fn delete_user_policy(
    services: &Services,
    call: &Call,
    request: wire::NamedUser,
) -> Result<Empty, Error> {
    let user = services.directory.authorize_user(call, &request.user_name).await?;
    services.directory.set_user_policy(user, None).await?;
    Ok(Empty {})
}

pub async fn create_access_key(
    services: &Services,
    call: &Call,
    request: wire::NamedUser,
) -> Result<wire::NewAccessKey, Error> {
    let user = services.directory.authorize_user(call, &request.user_name).await?;
    let (access_key_id, secret) = services.directory.create_access_key(user).await?;
    Ok(wire::NewAccessKey { access_key_id, secret_access_key: SecretText(secret) })
}

pub async fn create_token(
    services: &Services,
    call: &Call,
    request: wire::CreateToken,
) -> Result<wire::NewToken, Error> {
    let user = services.directory.authorize_user(call, &request.user_name).await?;
    let [ttl, max] = [request.ttl_seconds, request.max_ttl_seconds].map(|given| Some(given?.0));
    let token = services.directory.create_token(user, ttl, max).await?;
    Ok(wire::NewToken {
        expires_at: token.record.lifetime.map(|lifetime| Epoch(lifetime.expires_at)),
        token_id: token.record.id,
        token: SecretText(token.value),
    })
}

pub async fn delete_credential(
    services: &Services,
    call: &Call,
    request: wire::DeleteCredential,
) -> Result<Empty, Error> {
    let id = request.credential_id.0;
    if credentials::looks_like_id(&id) {
        call.trail.note("credential", &id);
    }
    let user = services.directory.authorize_user(call, &request.user_name).await?;
    services.directory.delete_credential(user, id).await?;
    Ok(Empty {})
}

fn describe(call: &Call, user: User) -> wire::User {
    wire::User {
        arn: users::arn(call.account(), &user.name),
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
