//! CreateSecret.

use keyward_base::random;

use super::errors::{already_exists, invalid_request, no_partners, one_account};
use super::queries::versions;
use super::replication::with_regions;
use super::values::{Value, chosen_key};
use super::{Secret, SecretsManager, wire};
use crate::aws::{ApiError, tags};
use crate::services::{Call, Resource};

impl SecretsManager {
    pub(super) async fn create(
        &self,
        call: &Call,
        request: wire::Create,
    ) -> Result<wire::Changed, ApiError> {
        let mut secret = Secret {
            description: request.description.map(|text| text.0).filter(|text| !text.is_empty()),
            kms_key_id: chosen_key(request.kms_key_id.as_deref()),
            tags: tags::from_list(&request.tags.unwrap_or_default())
                .map_err(ApiError::constraint)?,
            ..Secret::new(&call.region, &request.name, call.now)?
        };
        let asked = Resource::default()
            .with_request_tags(&secret.tags)
            .with_key("secretsmanager:Name", &secret.name);
        let asked =
            asked.with_optional_key("secretsmanager:Description", secret.description.as_ref());
        let asked =
            self.with_chosen_key(asked, &call.region, request.kms_key_id.as_deref()).await?;
        let regions = request.add_replica_regions.map(|regions| regions.0).unwrap_or_default();
        let resource = self.resource(
            call,
            &secret.name,
            Some(&secret),
            with_regions(asked.clone(), &regions, request.force_overwrite_replica_secret),
        );
        let implied = [
            ("secretsmanager:TagResource", !secret.tags.is_empty()),
            ("secretsmanager:ReplicateSecretToRegions", !regions.is_empty()),
        ];
        implied
            .iter()
            .filter(|(_, applies)| *applies)
            .try_for_each(|(action, _)| call.require(action, &resource))?;
        call.authorize(&resource).await?;

        if request.cross_account_primary_arn.is_some() {
            return Err(one_account());
        }
        if request.r#type.is_some_and(|partner| !partner.is_empty()) {
            return Err(no_partners("Type"));
        }
        let value = Value::from_members(request.secret_string, request.secret_binary)?;
        let version_id = request.client_request_token.map_or_else(random::uuid, |token| token.0);
        let replicas = self
            .plan_replicas(
                call,
                &secret,
                regions,
                request.force_overwrite_replica_secret == Some(true),
            )
            .await?;

        let (region, name) = (secret.region.clone(), secret.name.clone());
        if let Some(existing) = self
            .core
            .store
            .look_up(move |tx| Secret::named(tx, &region, &name))
            .await?
            .filter(|existing| !existing.is_gone(call.now))
        {
            // Comparing values tells something of the existing secret, so its own policy has a say.
            let may_compare = call
                .require(
                    call.action(),
                    &self.resource(call, &existing.name, Some(&existing), asked),
                )
                .is_ok();
            return self.repeat_creation(call, existing, version_id, value, may_compare).await;
        }
        secret.creation_token = value.is_none().then(|| version_id.clone());
        let (sealer, wrapped_key) = self.new_sealer(&mut secret).await?;
        let version = value.map(|value| sealer.seal(&version_id, &value, call.now)).transpose()?;
        let created = wire::Changed {
            version_id: version.as_ref().map(|version| version.id.clone()),
            ..self.identify(&secret)
        };
        let (id, is_replicated, now) = (secret.id.clone(), !replicas.is_empty(), call.now);
        self.core
            .store
            .write(move |tx| {
                match Secret::named(tx, &secret.region, &secret.name)? {
                    Some(expired) if expired.is_gone(now) => expired.discard(tx, now)?,
                    Some(_) => return Err(ApiError::overtaken()),
                    None => {}
                }
                wrapped_key.insert(tx)?;
                version
                    .iter()
                    .try_for_each(|version| secret.stages.add_version(&version.id, &[]))?;
                secret.insert(tx)?;
                version
                    .iter()
                    .try_for_each(|version| versions::add(tx, &mut secret, version, now))?;
                replicas.into_iter().try_for_each(|replica| replica.start(tx))
            })
            .await?;
        created.version_id.iter().for_each(|id| call.trail.note("version", id));
        Ok(wire::Changed {
            replication_status: if is_replicated {
                Some(self.settled_status(&id).await?)
            } else {
                None
            },
            ..created
        })
    }

    /// A retry, with the same token and value, succeeds again. Anything else finds the name taken.
    async fn repeat_creation(
        &self,
        call: &Call,
        existing: Secret,
        version_id: String,
        value: Option<Value>,
        may_compare: bool,
    ) -> Result<wire::Changed, ApiError> {
        call.trail.set_resource(&self.arn(&existing));
        if existing.deleted_at.is_some() {
            return Err(invalid_request(
                "You can't create this secret because a secret with this name is already scheduled for deletion.",
            ));
        }
        if !may_compare || !self.was_created_with(&existing, &version_id, value.as_ref()).await? {
            return Err(already_exists(format!(
                "The operation failed because the secret {} already exists.",
                existing.name
            )));
        }
        Ok(wire::Changed {
            version_id: value.map(|_| version_id),
            replication_status: Some(self.replication_status(&existing.id).await?)
                .filter(|replicas| !replicas.is_empty()),
            ..self.identify(&existing)
        })
    }

    async fn was_created_with(
        &self,
        secret: &Secret,
        token: &str,
        value: Option<&Value>,
    ) -> Result<bool, ApiError> {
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
