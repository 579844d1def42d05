//! Making a secret.

use jiff::Timestamp;
use keyward_base::random;
use keyward_store::Tx;

use super::errors::{already_exists, invalid_request};
use super::queries::versions;
use super::replication::{ReplicaRequest, ReplicaStatus};
use super::values::{Value, chosen_key};
use super::{Secret, Secrets, Version};
use crate::Error;
use crate::call::{Authorized, Call, Resource};
use crate::keys::envelope::WrappedKey;
use crate::tags::Tags;

pub struct NewSecret {
    pub name: String,
    pub description: Option<String>,
    /// A wrapping key's id, alias or ARN.
    pub key: Option<String>,
    pub tags: Tags,
    pub replicas: ReplicaRequest,
}

/// A secret that is not stored yet.
pub struct Creation {
    secret: Secret,
    replicas: ReplicaRequest,
    /// The request's condition keys.
    asked: Resource,
}

pub struct Created {
    pub secret: Secret,
    pub version_id: Option<String>,
    pub replicas: Vec<ReplicaStatus>,
}

impl Secrets {
    pub async fn authorize_creation<'a>(
        &self,
        call: &'a Call,
        new: NewSecret,
    ) -> Result<Authorized<'a, Creation>, Error> {
        let secret = Secret {
            description: new.description.filter(|text| !text.is_empty()),
            kms_key_id: chosen_key(new.key.as_deref()),
            tags: new.tags,
            ..Secret::new(&call.region, &new.name, call.now)?
        };
        let asked = self.creation_keys(&secret, new.key.as_deref()).await?;
        let resource =
            self.resource(call, &secret.name, Some(&secret), new.replicas.described(asked.clone()));
        let implied = [
            ("secretsmanager:TagResource", !secret.tags.is_empty()),
            ("secretsmanager:ReplicateSecretToRegions", !new.replicas.regions.is_empty()),
        ];
        call.require_those(&implied, &resource)?;
        Ok(call.authorize(resource).await?.on(Creation { secret, replicas: new.replicas, asked }))
    }

    /// `token` is the id of the first version, and makes a retry safe.
    pub async fn create(
        &self,
        allowed: Authorized<'_, Creation>,
        value: Option<Value>,
        token: Option<String>,
    ) -> Result<Created, Error> {
        let (allowed, Creation { mut secret, replicas, asked }) = allowed.split();
        let (call, token) = (allowed.call(), token.unwrap_or_else(random::uuid));
        let replicas = self.plan_replicas(call, &secret, replicas).await?;
        let (region, name) = (secret.region.clone(), secret.name.clone());
        let existing = self.core.store.look_up(move |tx| Secret::named(tx, &region, &name)).await?;
        let confirmed = call.confirmed_time();
        if let Some(existing) = existing.filter(|existing| !existing.is_gone(confirmed)) {
            return self.repeat_creation(call, existing, token, value, asked).await;
        }

        secret.creation_token = value.is_none().then(|| token.clone());
        let (sealer, wrapped_key) = self.new_sealer(&mut secret).await?;
        let version = value.map(|value| sealer.seal(&token, &value, call.now)).transpose()?;
        let (version_id, is_replicated) =
            (version.is_some().then_some(token), !replicas.is_empty());
        let insert = move |tx: &Tx<'_>, _: &_| {
            secret.insert_new(tx, &wrapped_key, version, confirmed)?;
            replicas.into_iter().try_for_each(|replica| replica.start(tx)).map(|()| secret)
        };
        let secret = allowed.commit(insert).await?;

        version_id.iter().for_each(|id| call.trail.note("version", id));
        let replicas =
            if is_replicated { self.settled_status(&secret.id).await? } else { Vec::new() };
        Ok(Created { secret, version_id, replicas })
    }

    /// The condition keys of a request to create `secret`.
    pub(super) async fn creation_keys(
        &self,
        secret: &Secret,
        key: Option<&str>,
    ) -> Result<Resource, Error> {
        let asked = Resource::default()
            .with_request_tags(&secret.tags)
            .with_key("secretsmanager:Name", &secret.name)
            .with_optional_key("secretsmanager:Description", secret.description.as_ref());
        self.with_chosen_key(asked, &secret.region, key).await
    }

    /// A retry, with the same token and value, succeeds again. Anything else finds the name taken.
    async fn repeat_creation(
        &self,
        call: &Call,
        existing: Secret,
        token: String,
        value: Option<Value>,
        asked: Resource,
    ) -> Result<Created, Error> {
        call.trail.set_resource(&self.arn(&existing));
        if existing.deleted_at.is_some() {
            return Err(invalid_request(
                "You can't create this secret because a secret with this name is already scheduled \
                 for deletion.",
            ));
        }
        // Comparing values tells something of the existing secret, so its own policy has a say.
        let resource = self.resource(call, &existing.name, Some(&existing), asked);
        let may_compare = call.require(call.action(), &resource).is_ok();
        if !may_compare || !self.was_created_with(&existing, &token, value.as_ref()).await? {
            return Err(already_exists(format!(
                "The operation failed because the secret {} already exists.",
                existing.name
            )));
        }
        let replicas = self.replica_status(&existing.id).await?;
        Ok(Created { secret: existing, version_id: value.map(|_| token), replicas })
    }

    async fn was_created_with(
        &self,
        secret: &Secret,
        token: &str,
        value: Option<&Value>,
    ) -> Result<bool, Error> {
        let Some(value) = value else { return Ok(secret.creation_token.as_deref() == Some(token)) };
        let (owner, id) = (secret.clone(), token.to_owned());
        match self.core.store.read(move |tx| versions::find(tx, &owner, &id)).await? {
            Some(version) if version.number == 1 => {
                Ok(*value == self.sealer_for_writing(secret).await?.open(&version)?)
            }
            _ => Ok(false),
        }
    }
}

impl Secret {
    fn insert_new(
        &mut self,
        tx: &Tx<'_>,
        key: &WrappedKey,
        version: Option<Version>,
        confirmed: Timestamp,
    ) -> Result<(), Error> {
        let now = self.created_at;
        match Self::named(tx, &self.region, &self.name)? {
            Some(expired) if expired.is_gone(confirmed) => expired.discard(tx, now)?,
            Some(_) => return Err(Error::write_conflict()),
            None => {}
        }
        key.insert(tx)?;
        version.iter().try_for_each(|version| self.stages.add_version(&version.id, &[]))?;
        self.insert(tx)?;
        Ok(version.iter().try_for_each(|version| versions::add(tx, self, version, now))?)
    }
}
