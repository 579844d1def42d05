//! Replicas: the operations of their owner, and those between agents.

use keyward_core::call::{Call, Resource};
use keyward_core::secrets::replication::{
    DeleteReplica, PutReplica, Receipt, ReplicaRequest, ReplicaStatus,
};
use keyward_core::{Error, ErrorKind, Services};
use serde::de::IgnoredAny;

use super::wire;
use crate::aws::members::Empty;

pub async fn replicate(
    services: &Services,
    call: &Call,
    request: wire::Replicate,
) -> Result<wire::Changed, Error> {
    let wanted = requested(request.add_replica_regions.0, request.force_overwrite_replica_secret);
    let allowed = services.secrets.authorize_replication(call, &request.secret_id, wanted).await?;
    let arn = services.secrets.arn(&allowed.0);
    let replicas = services.secrets.replicate(allowed).await?;
    Ok(wire::Changed { arn, replication_status: Some(shown(replicas)), ..Default::default() })
}

pub async fn remove_replicas(
    services: &Services,
    call: &Call,
    request: wire::RemoveReplicas,
) -> Result<wire::Changed, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    let (arn, regions) = (services.secrets.arn(&secret), request.remove_replica_regions.convert());
    let replicas = services.secrets.remove_replicas(&secret, regions).await?;
    Ok(wire::Changed { arn, replication_status: Some(shown(replicas)), ..Default::default() })
}

pub async fn promote(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<wire::Changed, Error> {
    let secret = services.secrets.authorize(call, &request.secret_id).await?;
    services.secrets.promote(&secret).await?;
    Ok(wire::Changed { arn: services.secrets.arn(&secret), ..Default::default() })
}

pub async fn refuse_cross_account(
    _: &Services,
    call: &Call,
    _: IgnoredAny,
) -> Result<Empty, Error> {
    call.authorize(Resource::any()).await.and(Err(one_account()))
}

pub async fn put_replica(
    services: &Services,
    call: &Call,
    request: PutReplica,
) -> Result<Receipt, Error> {
    let allowed = services.secrets.authorize_put(call, request).await?;
    services.secrets.put_replica(allowed).await
}

pub async fn delete_replica(
    services: &Services,
    call: &Call,
    request: DeleteReplica,
) -> Result<Receipt, Error> {
    let allowed = services.secrets.authorize_removal(call, request).await?;
    services.secrets.delete_replica(allowed).await
}

pub fn requested(regions: Vec<wire::ReplicaRegion>, overwrite: Option<bool>) -> ReplicaRequest {
    let regions = regions.into_iter().map(|one| (one.region.0, one.kms_key_id.map(String::from)));
    ReplicaRequest { regions: regions.collect(), overwrite: overwrite == Some(true) }
}

pub fn shown_if_any(replicas: Vec<ReplicaStatus>) -> Option<Vec<wire::ReplicaStatus>> {
    (!replicas.is_empty()).then(|| shown(replicas))
}

pub fn one_account() -> Error {
    let message = "an agent has one account, so it has no cross-account replicas; replicate to a \
                   peer agent's region instead";
    Error::new(ErrorKind::Inapplicable, message)
}

fn shown(replicas: Vec<ReplicaStatus>) -> Vec<wire::ReplicaStatus> {
    let show = |ReplicaStatus { region, key, state, message }| wire::ReplicaStatus {
        region,
        kms_key_id: key,
        status: state,
        status_message: message,
    };
    replicas.into_iter().map(show).collect()
}
