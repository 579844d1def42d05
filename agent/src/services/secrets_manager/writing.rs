//! New versions, and the labels on them.

use jiff::Timestamp;
use keyward_base::random;
use keyward_store::Tx;

use super::errors::{
    already_exists, encryption_failure, invalid_request, no_partners, no_such_version,
};
use super::queries::versions;
use super::stages::CURRENT;
use super::values::{Sealer, Value, chosen_key};
use super::{Secret, SecretsManager, wire};
use crate::aws::ApiError;
use crate::services::{Call, Resource};

/// A version that is ready to be added.
struct Addition {
    sealer: Sealer,
    id: String,
    value: Value,
    labels: Vec<String>,
    now: Timestamp,
}

impl SecretsManager {
    pub(super) async fn put_value(
        &self,
        call: &Call,
        request: wire::PutValue,
    ) -> Result<wire::Changed, ApiError> {
        let secret = self.authorized(call, &request.secret_id, Resource::default()).await?;
        secret.require_writable()?;
        let value = Value::from_members(request.secret_string, request.secret_binary)?
            .ok_or_else(|| invalid_request("give SecretString or SecretBinary"))?;
        if let Some(token) = request.rotation_token {
            self.check_rotation_token(&secret.id, &token.0).await?;
        }
        let labels = request.version_stages.map_or_else(
            || vec![CURRENT.into()],
            |stages| stages.0.into_iter().map(|stage| stage.0).collect(),
        );
        let addition =
            self.addition(call, &secret, request.client_request_token, value, labels).await?;

        let (version_id, now) = (Some(addition.id.clone()), call.now);
        let version_stages = self
            .change(call, &secret, move |tx, mut secret| {
                secret.require_writable()?;
                if addition.apply(tx, &mut secret)? {
                    secret.save_change(tx, now)?;
                }
                Ok(secret.stages.labels_of(&addition.id))
            })
            .await?;
        Ok(wire::Changed { version_id, version_stages, ..self.identify(&secret) })
    }

    pub(super) async fn update(
        &self,
        call: &Call,
        request: wire::Update,
    ) -> Result<wire::Changed, ApiError> {
        let asked = Resource::default()
            .with_optional_key("secretsmanager:Description", request.description.as_deref());
        let asked =
            self.with_chosen_key(asked, &call.region, request.kms_key_id.as_deref()).await?;
        let secret = self.authorized(call, &request.secret_id, asked).await?;
        secret.require_writable()?;
        if request.r#type.is_some_and(|partner| !partner.is_empty()) {
            return Err(no_partners("Type"));
        }
        let addition = match Value::from_members(request.secret_string, request.secret_binary)? {
            Some(value) => Some(
                self.addition(
                    call,
                    &secret,
                    request.client_request_token,
                    value,
                    vec![CURRENT.into()],
                )
                .await?,
            ),
            None => None,
        };
        // Every version moves to the new key, since they share one data key.
        let new_key = match request.kms_key_id.map(|name| chosen_key(Some(&name))) {
            Some(name) => {
                let wrapper = self.wrapping_key(&secret.region, name.as_deref()).await?;
                Some((
                    name,
                    self.core
                        .envelope
                        .rewrap(&self.wrapped_key(&secret).await?, wrapper)
                        .await
                        .map_err(encryption_failure)?,
                ))
            }
            None => None,
        };

        let version_id = addition.as_ref().map(|addition| addition.id.clone());
        self.edit(call, &secret, move |tx, secret| {
            if let Some(description) = request.description {
                secret.description = Some(description.0).filter(|text| !text.is_empty());
            }
            if let Some((name, rewrapped)) = new_key {
                rewrapped.apply(tx)?;
                secret.kms_key_id = name;
            }
            addition.map(|addition| addition.apply(tx, secret)).transpose()
        })
        .await?;
        Ok(wire::Changed { version_id, ..self.identify(&secret) })
    }

    pub(super) async fn move_stage(
        &self,
        call: &Call,
        request: wire::MoveStage,
    ) -> Result<wire::Changed, ApiError> {
        let asked =
            Resource::default().with_key("secretsmanager:VersionStage", &*request.version_stage);
        let (secret, now) = (self.authorized(call, &request.secret_id, asked).await?, call.now);
        call.trail.note("stage", &*request.version_stage);
        request.move_to_version_id.iter().for_each(|id| call.trail.note("version", &**id));
        self.edit(call, &secret, move |tx, secret| {
            let to = request.move_to_version_id.as_deref();
            if let Some(id) = to {
                versions::find(tx, secret, id)?.ok_or_else(|| no_such_version("VersionId", id))?;
            }
            // A version that loses its last label may now be one too many.
            secret.prune_at = secret.prune_at.or(Some(now));
            secret.stages.relabel(
                &request.version_stage,
                request.remove_from_version_id.as_deref(),
                to,
            )
        })
        .await?;
        Ok(self.identify(&secret))
    }

    async fn addition(
        &self,
        call: &Call,
        secret: &Secret,
        token: Option<wire::VersionId>,
        value: Value,
        labels: Vec<String>,
    ) -> Result<Addition, ApiError> {
        let id = token.map_or_else(random::uuid, |token| token.0);
        call.trail.note("version", &id);
        Ok(Addition {
            sealer: self.sealer_for_writing(secret).await?,
            id,
            value,
            labels,
            now: call.now,
        })
    }
}

impl Addition {
    /// Returns false for a retry, which changes nothing.
    fn apply(&self, tx: &Tx<'_>, secret: &mut Secret) -> Result<bool, ApiError> {
        if let Some(existing) = versions::find(tx, secret, &self.id)? {
            if self.sealer.open(&existing)? != self.value {
                return Err(already_exists(
                    "You can't modify an existing version, you can only create a new version.",
                ));
            }
            return Ok(false);
        }
        versions::add(tx, secret, &self.sealer.seal(&self.id, &self.value, self.now)?, self.now)?;
        secret.stages.add_version(&self.id, &self.labels)?;
        if let Some(rotation) =
            secret.rotation.as_mut().filter(|_| self.labels.iter().any(|label| label == CURRENT))
        {
            rotation.note_new_value(self.now);
        }
        Ok(true)
    }
}
