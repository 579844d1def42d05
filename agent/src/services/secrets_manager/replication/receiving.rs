//! The replica's side: Keyward's own operations, which a primary's agent calls.

use super::messages::{DeleteReplica, PutReplica, Receipt};
use crate::auth::policy::{Policy, PolicyKind};
use crate::aws::{ApiError, tags};
use crate::keys::envelope::WrappedKey;
use crate::services::secrets_manager::errors::{already_exists, encryption_failure};
use crate::services::secrets_manager::queries::{replicas, versions};
use crate::services::secrets_manager::values::{Sealer, Value};
use crate::services::secrets_manager::{Secret, SecretsManager};
use crate::services::{Call, Resource};
use crate::store::Tx;

impl SecretsManager {
    pub async fn put_replica(&self, call: &Call, request: PutReplica) -> Result<Receipt, ApiError> {
        let mut new = Secret {
            suffix: request.suffix.0.clone(),
            kms_key_id: request.kms_key_id.clone().map(|name| name.0),
            primary_region: Some(request.primary_region.0.clone()),
            replica_link: Some(request.link.0.clone()),
            revision: 0,
            ..Secret::new(&call.region, &request.name, call.now)?
        };
        if !new.suffix.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(ApiError::constraint("Suffix: must be letters and digits"));
        }
        call.authorize(&Resource::default().named(&self.arn(&new))).await?;

        let (replica, sealer) = match self.find_named(call, &request.name).await? {
            Some(linked)
                if linked.replica_link == new.replica_link && linked.primary_region.is_none() =>
            {
                return Ok(Receipt { promoted: true, ..Receipt::default() });
            }
            Some(linked) if linked.replica_link == new.replica_link => {
                self.follow_key(&linked, new.kms_key_id).await?;
                let sealer = self.sealer_for_writing(&linked).await?;
                (linked, sealer)
            }
            Some(_) if !request.overwrite => {
                return Err(already_exists("Secret with this name already exists in this region"));
            }
            other => {
                if let Some(victim) = &other {
                    call.require(
                        "secretsmanager:DeleteSecret",
                        &self.resource(call, &victim.name, Some(victim), Resource::default()),
                    )?;
                    call.trail.note("overwrites", self.arn(victim));
                }
                let (sealer, wrapped_key) = self.new_sealer(&mut new).await?;
                let (created, replaced) = (new.clone(), other.map(|victim| victim.id));
                self.core
                    .store
                    .write(move |tx| create_replica(tx, &created, &wrapped_key, replaced))
                    .await?;
                (new, sealer)
            }
        };
        let now = call.now;
        self.change(&replica, move |tx, replica| apply(tx, replica, &sealer, request, now)).await
    }

    /// Removes only the replica that this link made, and not once it has been promoted.
    pub async fn delete_replica(
        &self,
        call: &Call,
        request: DeleteReplica,
    ) -> Result<Receipt, ApiError> {
        let is_ours = move |secret: &Secret| {
            secret.replica_link.as_deref() == Some(&*request.link)
                && secret.primary_region.is_some()
        };
        let replica = self.find_named(call, &request.name).await?.filter(&is_ours);
        let arn = self.arn_of(
            &call.region,
            &request.name,
            replica.as_ref().map_or("XXXXXX", |replica| &replica.suffix),
        );
        call.authorize(&Resource::default().named(&arn).shown_as(&request.name)).await?;
        if let Some(replica) = replica {
            self.change(&replica, move |tx, replica| {
                if is_ours(&replica) { Ok(replica.destroy(tx)?) } else { Ok(()) }
            })
            .await?;
        }
        Ok(Receipt::default())
    }

    async fn find_named(&self, call: &Call, name: &str) -> Result<Option<Secret>, ApiError> {
        let (region, name) = (call.region.clone(), name.to_owned());
        Ok(self.core.store.read(move |tx| Secret::named(tx, &region, &name)).await?)
    }

    /// Moves the replica to another wrapping key, if the primary now names one.
    async fn follow_key(
        &self,
        replica: &Secret,
        kms_key_id: Option<String>,
    ) -> Result<(), ApiError> {
        if replica.kms_key_id == kms_key_id {
            return Ok(());
        }
        let wrapper = self.wrapping_key(&replica.region, kms_key_id.as_deref()).await?;
        let rewrapped = self
            .core
            .envelope
            .rewrap(&self.wrapped_key(replica).await?, wrapper)
            .await
            .map_err(encryption_failure)?;
        self.change(replica, move |tx, replica| {
            rewrapped.apply(tx)?;
            Ok(Secret { kms_key_id, ..replica }.save(tx)?)
        })
        .await
    }
}

fn create_replica(
    tx: &Tx<'_>,
    replica: &Secret,
    wrapped_key: &WrappedKey,
    replaced: Option<String>,
) -> Result<(), ApiError> {
    let existing = Secret::named(tx, &replica.region, &replica.name)?;
    if existing.as_ref().map(|existing| &existing.id) != replaced.as_ref() {
        return Err(ApiError::overtaken());
    }
    if let Some(victim) = existing {
        if victim.primary_region.is_some() || replicas::exist(tx, &victim.id)? {
            return Err(already_exists(
                "Secret with this name already exists in this region, and takes part in another replication",
            ));
        }
        victim.destroy(tx)?;
    }
    wrapped_key.insert(tx)?;
    Ok(replica.insert(tx)?)
}

fn apply(
    tx: &Tx<'_>,
    mut replica: Secret,
    sealer: &Sealer,
    request: PutReplica,
    now: jiff::Timestamp,
) -> Result<Receipt, ApiError> {
    if replica.primary_region.is_none() {
        return Ok(Receipt { promoted: true, ..Receipt::default() });
    }
    if request.revision < replica.revision {
        return Err(ApiError::new(
            "InvalidRequestException",
            "the replica is newer than its primary; remove the replica and add it again",
        ));
    }
    for copy in request.versions.0 {
        if versions::find(tx, &replica, &copy.id)?.is_none() {
            let version = sealer.seal(
                &copy.id,
                &Value { is_binary: copy.is_binary, bytes: copy.value.0 },
                copy.created_at,
            )?;
            versions::add(tx, &mut replica, &version, now)?;
        }
    }
    let mut missing = Vec::new();
    for id in request.version_ids.0 {
        missing.extend(versions::find(tx, &replica, &id)?.is_none().then_some(id));
    }
    if !missing.is_empty() || request.revision == replica.revision {
        replica.save(tx)?;
        return Ok(Receipt { missing, promoted: false });
    }
    replica.description = request.description.map(|text| text.0);
    replica.tags = tags::from_list(&request.tags).map_err(ApiError::constraint)?;
    replica.policy = request
        .policy
        .map(|text| Policy::parse(&text, PolicyKind::Resource))
        .transpose()
        .map_err(ApiError::constraint)?;
    (replica.rotation, replica.stages) = (request.rotation, request.stages);
    // Saving a change counts the revision up, to the primary's.
    replica.revision = request.revision - 1;
    replica.save_change(tx, now)?;
    Ok(Receipt::default())
}
