//! Wrapping keys.

use keyward_core::call::{Call, Resource};
use keyward_core::keys::management::{KeyDetails, Moves, Staying};
use keyward_core::{Error, Services, tags};

use super::wire;
use crate::aws::members::{Empty, Epoch};

pub async fn create_key(
    services: &Services,
    call: &Call,
    request: wire::CreateKey,
) -> Result<wire::Key, Error> {
    let allowed = services.keys.authorize_creation(call, &request.name).await?;
    let tags = tags::from_list(&request.tags.unwrap_or_default()).map_err(Error::invalid)?;
    Ok(describe(services.keys.create(allowed, tags, request.device.as_deref()).await?))
}

pub async fn describe_key(
    services: &Services,
    call: &Call,
    request: wire::NamedKey,
) -> Result<wire::Key, Error> {
    let key = services.keys.authorize(call, &request.key_id).await?;
    Ok(describe(services.keys.describe(key).await?))
}

pub async fn list_keys(
    services: &Services,
    call: &Call,
    request: wire::Listing,
) -> Result<wire::KeyList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let page = request.page(format!("keys {}", call.region))?;
    let mut found = services.keys.list(allowed, page.start(), page.fetch_limit()).await?;
    let next_token = page.finish(&mut found, |details| details.key.current.alias.clone());
    Ok(wire::KeyList { keys: found.into_iter().map(describe).collect(), next_token })
}

pub async fn rotate_key(
    services: &Services,
    call: &Call,
    request: wire::RotateKey,
) -> Result<Empty, Error> {
    let key = services.keys.authorize(call, &request.key_id).await?;
    services.keys.rotate(key, request.device.as_deref()).await?;
    Ok(Empty {})
}

pub async fn move_keys(
    services: &Services,
    call: &Call,
    request: wire::MoveKeys,
) -> Result<wire::MovedKeys, Error> {
    call.trail.note("device", &request.device);
    let allowed = call.authorize(Resource::any()).await?;
    let Moves { moving, staying } = services.keys.move_all(allowed, &request.device).await?;
    let show =
        |Staying { arn, name, device, reason }| wire::StayingKey { arn, name, device, reason };
    Ok(wire::MovedKeys { moving, staying: staying.into_iter().map(show).collect() })
}

pub async fn disable_key(
    services: &Services,
    call: &Call,
    request: wire::NamedKey,
) -> Result<Empty, Error> {
    let key = services.keys.authorize(call, &request.key_id).await?;
    services.keys.set_enabled(key, false).await?;
    Ok(Empty {})
}

pub async fn enable_key(
    services: &Services,
    call: &Call,
    request: wire::NamedKey,
) -> Result<Empty, Error> {
    let key = services.keys.authorize(call, &request.key_id).await?;
    services.keys.set_enabled(key, true).await?;
    Ok(Empty {})
}

pub async fn delete_key(
    services: &Services,
    call: &Call,
    request: wire::NamedKey,
) -> Result<Empty, Error> {
    let key = services.keys.authorize(call, &request.key_id).await?;
    services.keys.delete(key).await?;
    Ok(Empty {})
}

fn describe(KeyDetails { arn, key, data_keys, to_rewrap, is_rotating }: KeyDetails) -> wire::Key {
    wire::Key {
        arn,
        rotation_failure: key.rotation_failure.filter(|_| is_rotating),
        alias: format!("alias/{}", key.current.alias),
        key_id: key.current.key_id,
        enabled: key.current.enabled,
        version: key.current.version,
        device: key.current.held.device,
        method: key.current.held.key.method,
        created_at: Epoch(key.created_at),
        data_keys,
        data_keys_to_rewrap: to_rewrap,
        rotating: is_rotating,
        tags: tags::to_list(key.tags),
    }
}
