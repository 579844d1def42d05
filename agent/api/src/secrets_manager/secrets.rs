//! Making, describing, changing and deleting secrets.

use jiff::Timestamp;
use keyward_base::bounded::{List, Number};
use keyward_core::call::{Authorized, Call, Resource};
use keyward_core::secrets::{Filter, Listed, NewSecret, NewVersion, Query, SecretChanges};
use keyward_core::{Error, Services, tags};

use super::{identify, no_partners, replication, rotation, versions, wire};
use crate::aws::members::Epoch;
use crate::aws::paging::Page;

const LARGEST_PAGE: u32 = 100;

pub async fn create(
    services: &Services,
    call: &Call,
    request: wire::Create,
) -> Result<wire::Changed, Error> {
    let regions = request.add_replica_regions.map(|regions| regions.0).unwrap_or_default();
    let new = NewSecret {
        name: request.name.0,
        description: request.description.map(String::from),
        key: request.kms_key_id.map(String::from),
        tags: tags::from_list(&request.tags.unwrap_or_default()).map_err(Error::invalid)?,
        replicas: replication::requested(regions, request.force_overwrite_replica_secret),
    };
    let allowed = services.secrets.authorize_creation(call, new).await?;
    if request.cross_account_primary_arn.is_some() {
        return Err(replication::one_account());
    }
    if request.r#type.is_some_and(|partner| !partner.is_empty()) {
        return Err(no_partners("Type"));
    }
    let value = versions::value(request.secret_string, request.secret_binary)?;
    let token = request.client_request_token.map(String::from);
    let created = services.secrets.create(allowed, value, token).await?;
    Ok(wire::Changed {
        version_id: created.version_id,
        replication_status: replication::shown_if_any(created.replicas),
        ..identify(services, &created.secret)
    })
}

pub async fn describe(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::Description, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    let replication_status = replication::shown_if_any(services.secrets.replicas(&secret).await?);
    let listed =
        Listed { secret: secret.into_inner(), is_replicated: replication_status.is_some() };
    Ok(wire::Description { replication_status, ..description(services, listed) })
}

pub async fn update(
    services: &Services,
    call: &Call,
    request: wire::Update,
) -> Result<wire::Changed, Error> {
    let changes = SecretChanges {
        description: request.description.map(String::from),
        key: request.kms_key_id.map(String::from),
    };
    let allowed = services.secrets.authorize_update(call, &request.secret_id, changes).await?;
    if request.r#type.is_some_and(|partner| !partner.is_empty()) {
        return Err(no_partners("Type"));
    }
    let token = request.client_request_token.map(String::from);
    let value = versions::value(request.secret_string, request.secret_binary)?;
    let new = value.map(|value| NewVersion { value, token, labels: None });
    let (secret, version_id) = services.secrets.update(allowed, new).await?;
    Ok(wire::Changed { version_id, ..identify(services, &secret) })
}

pub async fn delete(
    services: &Services,
    call: &Call,
    request: wire::Delete,
) -> Result<wire::Changed, Error> {
    let days = match (request.recovery_window_in_days, request.force_delete_without_recovery) {
        (Some(_), Some(true)) => {
            return Err(Error::invalid(
                "You can't use ForceDeleteWithoutRecovery in conjunction with \
                 RecoveryWindowInDays.",
            ));
        }
        (None, Some(true)) => Some(0),
        (days, _) => days.map(|days| days.0),
    };
    let Some(allowed) = services.secrets.authorize_deletion(call, &request.secret_id, days).await?
    else {
        return Ok(already_gone(services, call, &request.secret_id));
    };
    let (secret, gone_at) = services.secrets.delete(allowed).await?;
    Ok(wire::Changed { deletion_date: Some(Epoch(gone_at)), ..identify(services, &secret) })
}

pub async fn restore(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::Changed, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    services.secrets.restore(&secret).await?;
    Ok(identify(services, &secret))
}

pub async fn list(
    services: &Services,
    call: &Call,
    request: wire::ListSecrets,
) -> Result<wire::SecretList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let defaults = query(request.filters.map(|filters| filters.0).unwrap_or_default())?;
    let query = Query {
        include_deleted: request.include_planned_deletion == Some(true),
        by: request.sort_by.unwrap_or(defaults.by),
        order: request.sort_order.unwrap_or(defaults.order),
        ..defaults
    };
    let (token, size) = (request.next_token.as_deref(), request.max_results);
    let (found, next_token) = search(services, &allowed, query, token, size, LARGEST_PAGE).await?;
    let entry = |listed| {
        let mut description = description(services, listed);
        description.secret_versions_to_stages = description.version_ids_to_stages.take();
        description
    };
    Ok(wire::SecretList { secret_list: found.into_iter().map(entry).collect(), next_token })
}

pub fn query(filters: Vec<wire::Filter>) -> Result<Query, Error> {
    let filters =
        filters.into_iter().map(|filter| Filter::new(filter.key, List::convert(filter.values)));
    Ok(Query::new(filters.collect::<Result<_, _>>()?))
}

/// One page, and the token for the next.
pub async fn search<const MAX: i64>(
    services: &Services,
    allowed: &Authorized<'_>,
    query: Query,
    token: Option<&str>,
    size: Option<Number<1, MAX>>,
    largest: u32,
) -> Result<(Vec<Listed>, Option<String>), Error> {
    let listing = format!("secrets {} {} {}", allowed.call().region, query.by, query.order);
    let page = Page::new(listing, token, size, largest)?;
    let (found, next) =
        services.secrets.search(allowed, query, page.after.clone(), page.size()).await?;
    Ok((found, next.and_then(|position| page.token(position))))
}

pub fn last_access(accessed_at: Timestamp) -> Option<Epoch> {
    (accessed_at != Timestamp::UNIX_EPOCH).then_some(Epoch(accessed_at))
}

/// Forcing the deletion of a secret that does not exist succeeds, as it does on AWS.
fn already_gone(services: &Services, call: &Call, secret_id: &str) -> wire::Changed {
    let (arn, name) = match secret_id.split_once(":secret:") {
        Some((_, name)) => (secret_id.to_owned(), name),
        None => (services.secrets.arn_of(&call.region, secret_id, "XXXXXX"), secret_id),
    };
    wire::Changed {
        arn,
        name: Some(name.to_owned()),
        deletion_date: Some(Epoch(call.now)),
        ..Default::default()
    }
}

fn description(services: &Services, listed: Listed) -> wire::Description {
    let (primary_region, secret) = (listed.primary_region().map(str::to_owned), listed.secret);
    let rotation = secret.rotation.as_ref();
    wire::Description {
        arn: services.secrets.arn(&secret),
        rotation_enabled: rotation.map(|rotation| rotation.enabled),
        rotation_lambda_arn: rotation.map(|rotation| rotation.function.clone()),
        rotation_rules: rotation.and_then(|rotation| rotation.rules.clone()).map(rotation::shown),
        last_rotated_date: rotation.and_then(|rotation| rotation.last_rotated_at).map(Epoch),
        next_rotation_date: rotation.and_then(|rotation| rotation.deadline()).map(Epoch),
        name: secret.name,
        description: secret.description,
        kms_key_id: secret.kms_key_id,
        created_date: Epoch(secret.created_at),
        last_changed_date: Epoch(secret.changed_at),
        last_accessed_date: last_access(secret.accessed_at),
        deleted_date: secret.deleted_at.map(Epoch),
        tags: Some(tags::to_list(secret.tags)).filter(|tags| !tags.is_empty()),
        version_ids_to_stages: Some(secret.stages.by_version()).filter(|all| !all.is_empty()),
        secret_versions_to_stages: None,
        primary_region,
        replication_status: None,
    }
}
