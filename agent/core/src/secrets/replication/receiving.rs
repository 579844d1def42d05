//! The replica's side: what a primary's agent asks of it.

use jiff::Timestamp;
use keyward_base::bounded::Text;
use keyward_store::{StoreError, Tx};

use super::messages::{DeleteReplica, PutReplica, Receipt, VersionName};
use crate::call::{Attributes, Authorized, Call, Permit, Resource};
use crate::policy::{Policy, PolicyKind};
use crate::secrets::errors::{already_exists, invalid_request};
use crate::secrets::queries::{replicas, versions};
use crate::secrets::rotation::Rotation;
use crate::secrets::stages::CURRENT;
use crate::secrets::values::{Sealer, Value};
use crate::secrets::{Secret, Secrets};
use crate::{Error, tags};

const NAME_TAKEN: &str = "Secret with this name already exists in this region";

/// A message, with what has its name in this region.
pub struct Received {
    request: PutReplica,
    /// What would be made, if the link has made no replica yet.
    new: Secret,
    existing: Option<Secret>,
}

impl Secrets {
    /// A replica that exists is checked as it is stored, whatever the message says of it.
    pub async fn authorize_put<'a>(
        &self,
        call: &'a Call,
        request: PutReplica,
    ) -> Result<Authorized<'a, Received>, Error> {
        let new = Secret {
            suffix: request.suffix.0.clone(),
            kms_key_id: request.kms_key_id.clone().map(String::from),
            primary_region: Some(request.primary_region.0.clone()),
            replica_link: Some(request.link.0.clone()),
            revision: 0,
            ..Secret::new(&call.region, &request.name, call.now)?
        };
        if !new.suffix.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(Error::invalid("Suffix: must be letters and digits"));
        }
        let existing = self.find_named(call, &request.name).await?;
        let replica = existing.as_ref().filter(|secret| secret.replica_link == new.replica_link);
        let resource = Resource::new(&self.arn(replica.unwrap_or(&new))).shown_as(&self.arn(&new));
        let allowed = call.authorize(resource.with_attributes(replica.map(attributes))).await?;
        Ok(allowed.on(Received { request, new, existing }))
    }

    pub async fn put_replica(&self, allowed: Authorized<'_, Received>) -> Result<Receipt, Error> {
        let (allowed, Received { mut request, new, existing }) = allowed.split();
        let (call, permit) = (allowed.call(), allowed.permit()?);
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
        let replica = match existing {
            Some(replica) if replica.replica_link == new.replica_link => replica,
            other => return self.create_replica(call, new, other, request).await,
        };
        self.follow_key(&replica, new.kms_key_id, permit.clone()).await?;
        let (sealer, now) = (self.sealer_for_writing(&replica).await?, call.now);
        self.change_unconditionally(&replica, move |tx, replica| {
            permit.confirm(attributes(&replica))?;
            apply(tx, replica, &sealer, request, now)
        })
        .await
    }

    /// Finds only the replica that this link made, and not once it has been promoted.
    pub async fn authorize_removal<'a>(
        &self,
        call: &'a Call,
        DeleteReplica { link, name }: DeleteReplica,
    ) -> Result<Authorized<'a, Option<Secret>>, Error> {
        let found = self.find_named(call, &name).await?;
        let replica = found.filter(|secret| secret.replica_link.as_deref() == Some(&*link));
        let suffix = replica.as_ref().map_or("XXXXXX", |replica| &replica.suffix);
        let resource = Resource::new(&self.arn_of(&call.region, &name, suffix))
            .shown_as(&name)
            .with_attributes(replica.as_ref().map(attributes));
        Ok(call.authorize(resource).await?.on(replica))
    }

    pub async fn delete_replica(
        &self,
        allowed: Authorized<'_, Option<Secret>>,
    ) -> Result<Receipt, Error> {
        if let Some(replica) = &*allowed {
            let (link, now, permit) =
                (replica.replica_link.clone(), allowed.call().now, allowed.permit()?);
            self.change_unconditionally(replica, move |tx, replica| {
                permit.confirm(attributes(&replica))?;
                if replica.replica_link == link { Ok(replica.discard(tx, now)?) } else { Ok(()) }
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
    ) -> Result<Receipt, Error> {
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
                call.require_permit("secretsmanager:DeleteSecret", resource)?,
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

    async fn find_named(&self, call: &Call, name: &str) -> Result<Option<Secret>, Error> {
        let (region, name) = (call.region.clone(), name.to_owned());
        Ok(self.core.store.read(move |tx| Secret::named(tx, &region, &name)).await?)
    }

    /// Moves the replica to another wrapping key, if the primary now names one.
    async fn follow_key(
        &self,
        replica: &Secret,
        kms_key_id: Option<String>,
        permit: Permit,
    ) -> Result<(), Error> {
        if replica.kms_key_id == kms_key_id {
            return Ok(());
        }
        let rewrapped = self.rewrap(replica, kms_key_id.as_deref()).await?;
        self.change_unconditionally(replica, move |tx, replica| {
            permit.confirm(attributes(&replica))?;
            rewrapped.apply(tx)?;
            Ok(Secret { kms_key_id, ..replica }.save(tx)?)
        })
        .await
    }
}

impl PutReplica {
    fn copy_settings(&self, replica: &mut Secret) -> Result<(), Error> {
        replica.description = self.description.clone().map(|text| text.0);
        replica.tags = tags::from_list(&self.tags).map_err(Error::invalid)?;
        replica.policy = self
            .policy
            .as_ref()
            .map(|text| Policy::parse(text, PolicyKind::Resource))
            .transpose()
            .map_err(Error::invalid)?;
        replica.rotation.clone_from(&self.rotation);
        Ok(())
    }
}

/// A replica's resource policy is the primary's, and has no say: a Deny in it could never be
/// replicated away again, and an Allow would let the primary's owner name who else may write here.
fn attributes(replica: &Secret) -> Attributes {
    Attributes { policy: None, ..replica.attributes() }
}

/// `may_delete` has the id of the secret that held the name when the call was checked.
fn make_room(
    tx: &Tx<'_>,
    replica: &Secret,
    may_delete: Option<(String, Permit)>,
) -> Result<(), Error> {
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
        _ => Err(Error::write_conflict()),
    }
}

fn apply(
    tx: &Tx<'_>,
    mut replica: Secret,
    sealer: &Sealer,
    request: PutReplica,
    now: Timestamp,
) -> Result<Receipt, Error> {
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
