//! The replica's side: Keyward's own operations, which a primary's agent calls.

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};

use super::messages::{DeleteReplica, PutReplica, Receipt, VersionName};
use crate::auth::policy::{Policy, PolicyKind};
use crate::aws::constraints::Text;
use crate::aws::{ApiError, tags};
use crate::services::secrets_manager::errors::{
    already_exists, encryption_failure, invalid_request,
};
use crate::services::secrets_manager::queries::{replicas, versions};
use crate::services::secrets_manager::rotation::Rotation;
use crate::services::secrets_manager::stages::CURRENT;
use crate::services::secrets_manager::values::{Sealer, Value};
use crate::services::secrets_manager::{Secret, SecretsManager};
use crate::services::{Call, Permit, Resource};

const NAME_TAKEN: &str = "Secret with this name already exists in this region";

impl SecretsManager {
    pub async fn put_replica(
        &self,
        call: &Call,
        mut request: PutReplica,
    ) -> Result<Receipt, ApiError> {
        let new = Secret {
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
        // A run is the primary's work, and nobody here has asked for it.
        request.rotation = request.rotation.as_ref().map(Rotation::without_run);
        if let Some(rotation) = request.rotation.as_mut().filter(|rotation| rotation.enabled)
            && let Err(refusal) = self.require_invoke(call, &rotation.function)
        {
            call.warn(format!("the replica's rotation is turned off. {refusal}"));
            rotation.cancel();
        }
        let link = request.link.clone();
        if self.core.store.read(move |tx| replicas::was_promoted(tx, &link)).await? {
            return Ok(Receipt { promoted: true, ..Receipt::default() });
        }
        match self.find_named(call, &request.name).await? {
            Some(replica) if replica.replica_link == new.replica_link => {
                self.follow_key(&replica, new.kms_key_id).await?;
                let (sealer, now) = (self.sealer_for_writing(&replica).await?, call.now);
                self.change_unconditionally(&replica, move |tx, replica| {
                    apply(tx, replica, &sealer, request, now)
                })
                .await
            }
            other => self.create_replica(call, new, other, request).await,
        }
    }

    /// Removes only the replica that this link made, and not once it has been promoted.
    pub async fn delete_replica(
        &self,
        call: &Call,
        request: DeleteReplica,
    ) -> Result<Receipt, ApiError> {
        let is_ours = move |secret: &Secret| secret.replica_link.as_deref() == Some(&*request.link);
        let replica = self.find_named(call, &request.name).await?.filter(&is_ours);
        let arn = self.arn_of(
            &call.region,
            &request.name,
            replica.as_ref().map_or("XXXXXX", |replica| &replica.suffix),
        );
        call.authorize(&Resource::default().named(&arn).shown_as(&request.name)).await?;
        if let Some(replica) = replica {
            let now = call.now;
            self.change_unconditionally(&replica, move |tx, replica| {
                if is_ours(&replica) { Ok(replica.discard(tx, now)?) } else { Ok(()) }
            })
            .await?;
        }
        Ok(Receipt::default())
    }

    /// Nothing is made, and nothing overwritten, until the current value has arrived.
    async fn create_replica(
        &self,
        call: &Call,
        mut new: Secret,
        victim: Option<Secret>,
        request: PutReplica,
    ) -> Result<Receipt, ApiError> {
        let mut may_delete = None;
        if let Some(victim) = &victim {
            // The caller on the primary agreed to lose only what was there at the time.
            request
                .overwrite_before
                .filter(|asked_at| victim.created_at <= *asked_at)
                .ok_or_else(|| already_exists(NAME_TAKEN))?;
            let resource = self.resource(call, &victim.name, Some(victim), Resource::default());
            may_delete = Some((
                victim.id.clone(),
                call.require_permit("secretsmanager:DeleteSecret", &resource)?,
            ));
        }
        let current = request.stages.version(CURRENT).map(str::to_owned);
        if let Some(id) =
            current.as_ref().filter(|id| request.values.0.iter().all(|copy| copy.name.id.0 != **id))
        {
            return Ok(Receipt { missing: vec![Text(id.clone())], promoted: false });
        }
        victim.iter().for_each(|victim| call.trail.note("overwrites", self.arn(victim)));
        let ((sealer, wrapped_key), now) = (self.new_sealer(&mut new).await?, call.now);
        self.core
            .store
            .write(move |tx| {
                make_room(tx, &new, may_delete)?;
                wrapped_key.insert(tx)?;
                current.iter().try_for_each(|id| new.stages.attach(CURRENT, id))?;
                // With its tags and policy from the start, since either may be what denies a reader.
                request.copy_settings(&mut new)?;
                new.insert(tx)?;
                apply(tx, new, &sealer, request, now)
            })
            .await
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
        self.change_unconditionally(replica, move |tx, replica| {
            rewrapped.apply(tx)?;
            Ok(Secret { kms_key_id, ..replica }.save(tx)?)
        })
        .await
    }
}

impl PutReplica {
    fn copy_settings(&self, replica: &mut Secret) -> Result<(), ApiError> {
        replica.description = self.description.clone().map(|text| text.0);
        replica.tags = tags::from_list(&self.tags).map_err(ApiError::constraint)?;
        replica.policy = self
            .policy
            .as_ref()
            .map(|text| Policy::parse(text, PolicyKind::Resource))
            .transpose()
            .map_err(ApiError::constraint)?;
        replica.rotation.clone_from(&self.rotation);
        Ok(())
    }
}

/// `may_delete` has the id of the secret that held the name when the call was checked.
fn make_room(
    tx: &Tx<'_>,
    replica: &Secret,
    may_delete: Option<(String, Permit)>,
) -> Result<(), ApiError> {
    match (Secret::named(tx, &replica.region, &replica.name)?, may_delete) {
        (None, None) => Ok(()),
        (Some(victim), Some((id, permit))) if victim.id == id => {
            permit.confirm(victim.attributes())?;
            if victim.primary_region.is_some() || replicas::exist(tx, &victim.id)? {
                return Err(already_exists(format!(
                    "{NAME_TAKEN}, and takes part in another replication"
                )));
            }
            Ok(victim.discard(tx, replica.created_at)?)
        }
        _ => Err(ApiError::overtaken()),
    }
}

fn apply(
    tx: &Tx<'_>,
    mut replica: Secret,
    sealer: &Sealer,
    request: PutReplica,
    now: Timestamp,
) -> Result<Receipt, ApiError> {
    if replica.primary_region.is_none() {
        return Ok(Receipt { promoted: true, ..Receipt::default() });
    }
    if request.revision.0 < replica.revision {
        return Err(invalid_request(
            "the replica is newer than its primary; remove the replica and add it again",
        ));
    }
    for copy in &request.values.0 {
        if !holds(tx, &replica, &copy.name)? {
            let value = Value { is_binary: copy.is_binary, bytes: copy.value.0.clone() };
            replica.discard_version(tx, &copy.name.id, now)?;
            versions::add(
                tx,
                &mut replica,
                &sealer.seal(&copy.name.id, &value, copy.name.created_at)?,
                now,
            )?;
        }
    }
    let mut missing = Vec::new();
    for name in &request.versions.0 {
        missing.extend((!holds(tx, &replica, name)?).then(|| name.id.clone()));
    }
    // Even without a new revision, since the sender's right to the function may have changed.
    replica.rotation.clone_from(&request.rotation);
    if !missing.is_empty() || request.revision.0 == replica.revision {
        replica.save(tx)?;
        return Ok(Receipt { missing, promoted: false });
    }
    request.copy_settings(&mut replica)?;
    // Saving a change counts the revision up, to the primary's.
    (replica.stages, replica.revision) = (request.stages, request.revision.0 - 1);
    replica.save_change(tx, now)?;
    Ok(Receipt::default())
}

fn holds(tx: &Tx<'_>, replica: &Secret, name: &VersionName) -> Result<bool, StoreError> {
    Ok(versions::find(tx, replica, &name.id)?
        .is_some_and(|version| version.created_at == name.created_at))
}
