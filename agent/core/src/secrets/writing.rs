//! New versions, and the labels on them.

use jiff::Timestamp;
use keyward_base::random;
use keyward_base::secret::SecretBytes;
use keyward_store::Tx;

use super::errors::{already_exists, no_such_version};
use super::queries::versions;
use super::stages::CURRENT;
use super::values::{Sealer, Value, chosen_key};
use super::{OnSecret, Secret, Secrets};
use crate::Error;
use crate::call::{Authorized, Call, Resource};

/// A version that is ready to be added.
struct Addition {
    sealer: Sealer,
    id: String,
    value: Value,
    labels: Vec<String>,
    now: Timestamp,
}

pub struct NewVersion {
    pub value: Value,
    /// Its id, which makes a retry safe.
    pub token: Option<String>,
    /// `None` makes it the current one.
    pub labels: Option<Vec<String>>,
}

/// What is not set stays as it is.
pub struct SecretChanges {
    pub description: Option<String>,
    /// A wrapping key's id, alias or ARN.
    pub key: Option<String>,
}

impl Secrets {
    /// Returns the version's id and its labels. A rotation function passes its `rotation_token`.
    pub async fn add_version(
        &self,
        secret: &OnSecret<'_>,
        new: NewVersion,
        rotation_token: Option<SecretBytes>,
    ) -> Result<(String, Option<Vec<String>>), Error> {
        secret.require_writable()?;
        if let Some(token) = rotation_token {
            self.check_rotation_token(&secret.id, &token).await?;
        }
        let addition = self.addition(secret, new).await?;
        self.change(secret, move |tx, mut secret| {
            secret.require_writable()?;
            if addition.apply(tx, &mut secret)? {
                secret.save_change(tx, addition.now)?;
            }
            let labels = secret.stages.labels_of(&addition.id);
            Ok((addition.id, labels))
        })
        .await
    }

    pub async fn authorize_update<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        changes: SecretChanges,
    ) -> Result<Authorized<'a, (Secret, SecretChanges)>, Error> {
        let asked = Resource::default()
            .with_optional_key("secretsmanager:Description", changes.description.as_deref());
        let asked = self.with_chosen_key(asked, &call.region, changes.key.as_deref()).await?;
        let (allowed, secret) = self.authorize_with(call, secret_id, asked).await?.split();
        secret.require_writable()?;
        Ok(allowed.on((secret, changes)))
    }

    /// Returns the secret, and the id of any new version.
    pub async fn update(
        &self,
        allowed: Authorized<'_, (Secret, SecretChanges)>,
        new: Option<NewVersion>,
    ) -> Result<(Secret, Option<String>), Error> {
        let (allowed, (secret, SecretChanges { description, key })) = allowed.split();
        let secret = allowed.on(secret);
        let addition = match new {
            Some(new) => Some(self.addition(&secret, new).await?),
            None => None,
        };
        // Every version moves to the new key, since they share one data key.
        let new_key = match key.map(|name| chosen_key(Some(&name))) {
            Some(name) => Some((self.rewrap(&secret, name.as_deref()).await?, name)),
            None => None,
        };

        let version_id = addition.as_ref().map(|addition| addition.id.clone());
        self.edit(&secret, move |tx, secret| {
            if let Some(description) = description {
                secret.description = Some(description).filter(|text| !text.is_empty());
            }
            if let Some((rewrapped, name)) = new_key {
                rewrapped.apply(tx)?;
                secret.kms_key_id = name;
            }
            addition.map(|addition| addition.apply(tx, secret)).transpose()
        })
        .await?;
        Ok((secret.into_inner(), version_id))
    }

    pub async fn authorize_relabelling<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        label: String,
    ) -> Result<Authorized<'a, (Secret, String)>, Error> {
        let asked = Resource::default().with_key("secretsmanager:VersionStage", &label);
        let (allowed, secret) = self.authorize_with(call, secret_id, asked).await?.split();
        Ok(allowed.on((secret, label)))
    }

    /// Moves the label `from` one version `to` another.
    pub async fn relabel(
        &self,
        allowed: Authorized<'_, (Secret, String)>,
        from: Option<String>,
        to: Option<String>,
    ) -> Result<Secret, Error> {
        let (allowed, (secret, label)) = allowed.split();
        let (call, now, secret) = (allowed.call(), allowed.call().now, allowed.on(secret));
        call.trail.note("stage", &label);
        to.iter().for_each(|id| call.trail.note("version", id));
        self.edit(&secret, move |tx, secret| {
            if let Some(id) = &to {
                versions::find(tx, secret, id)?.ok_or_else(|| no_such_version("VersionId", id))?;
            }
            // A version that loses its last label may now be one too many.
            secret.prune_at = secret.prune_at.or(Some(now));
            secret.stages.relabel(&label, from.as_deref(), to.as_deref())
        })
        .await?;
        Ok(secret.into_inner())
    }

    async fn addition(&self, secret: &OnSecret<'_>, new: NewVersion) -> Result<Addition, Error> {
        let (call, id) = (secret.call(), new.token.unwrap_or_else(random::uuid));
        call.trail.note("version", &id);
        Ok(Addition {
            sealer: self.sealer_for_writing(secret).await?,
            id,
            value: new.value,
            labels: new.labels.unwrap_or_else(|| vec![CURRENT.into()]),
            now: call.now,
        })
    }
}

impl Addition {
    /// Returns false for a retry, which changes nothing.
    fn apply(&self, tx: &Tx<'_>, secret: &mut Secret) -> Result<bool, Error> {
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
