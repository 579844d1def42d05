//! GetSecretValue and BatchGetSecretValue.

use std::sync::Arc;

use jiff::Timestamp;
use keyward_store::{Cache, StoreError, Tx};

use super::errors::{invalid_request, no_such_secret, no_such_version};
use super::listing::Query;
use super::queries::versions::{self, Version};
use super::secret::Locator;
use super::stages::CURRENT;
use super::{Secret, SecretsManager, wire};
use crate::aws::ApiError;
use crate::aws::constraints::{Epoch, SecretBlob, SecretText, Text};
use crate::keys::envelope::WrappedKey;
use crate::services::{Call, Resource};

const LARGEST_BATCH: u32 = 20;

/// By the secret, the version's id and its label.
pub(super) type ValueCache = Cache<(Locator, Option<String>, Option<String>), Stored>;

/// From one snapshot, so that the label, the version and the key agree.
pub(super) struct Stored {
    secret: Secret,
    version: Result<Version, ApiError>,
    wrapped_key: WrappedKey,
}

enum Unread {
    Missing,
    NotToBeKept(Arc<Stored>),
    Failed(StoreError),
}

impl From<StoreError> for Unread {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}

impl Stored {
    pub fn weight(&self) -> usize {
        let Secret { description, tags, policy, .. } = &self.secret;
        let texts = description.iter().chain(tags.keys()).chain(tags.values()).map(String::len);
        texts
            .chain(policy.iter().map(|policy| policy.weight()))
            .chain(self.version.iter().map(|version| version.sealed.len()))
            .sum()
    }
}

impl SecretsManager {
    pub(super) async fn get_value(
        &self,
        call: &Call,
        request: wire::GetValue,
    ) -> Result<wire::Value, ApiError> {
        let wire::GetValue { secret_id, version_id, version_stage } = request;
        let stage = version_stage
            .map(|stage| stage.0)
            .or_else(|| version_id.is_none().then(|| CURRENT.to_owned()));
        let asked = Resource::default()
            .with_optional_key("secretsmanager:VersionId", version_id.as_deref())
            .with_optional_key("secretsmanager:VersionStage", stage.as_deref());

        let (wanted, now) =
            ((self.locator(call, &secret_id), version_id.map(|id| id.0), stage), call.now);
        let found =
            self.core.store.cached(&self.values, wanted, move |tx, (locator, id, stage)| {
                let secret = locator.find(tx, now)?.ok_or(Unread::Missing)?;
                let version = select_version(tx, &secret, id.as_deref(), stage.as_deref());
                let stored = Stored {
                    wrapped_key: WrappedKey::load(tx, &secret.data_key_id)?,
                    secret,
                    version,
                };
                // A deleted secret ends with time alone.
                if stored.version.is_ok() && stored.secret.deleted_at.is_none() {
                    Ok(stored)
                } else {
                    Err(Unread::NotToBeKept(stored.into()))
                }
            });
        let found = match found.await {
            Ok(stored) | Err(Unread::NotToBeKept(stored)) => Some(stored),
            Err(Unread::Missing) => None,
            Err(Unread::Failed(error)) => return Err(error.into()),
        };
        call.authorize(&self.resource(
            call,
            &secret_id,
            found.as_ref().map(|stored| &stored.secret),
            asked,
        ))
        .await?;
        let Stored { secret, version, wrapped_key } =
            found.as_deref().ok_or_else(no_such_secret)?;
        secret.require_not_deleted()?;
        let version = version.as_ref().map_err(ApiError::clone)?;
        call.trail.note("version", &version.id);

        let value = self.sealer_for_reading(secret, wrapped_key).await?.open(version)?;
        self.note_access(secret, version, call.now).await;
        let (secret_binary, secret_string) = if value.is_binary {
            (Some(SecretBlob(value.bytes)), None)
        } else {
            (None, Some(SecretText(value.bytes)))
        };
        Ok(wire::Value {
            arn: self.arn(secret),
            version_stages: secret.stages.labels_of(&version.id),
            name: secret.name.clone(),
            version_id: version.id.clone(),
            secret_binary,
            secret_string,
            created_date: Epoch(version.created_at),
        })
    }

    /// Each secret is a GetSecretValue of its own, with its own policy check and audit record.
    pub(super) async fn get_values(
        &self,
        call: &Call,
        request: wire::GetValues,
    ) -> Result<wire::Values, ApiError> {
        call.authorize(&Resource::any()).await?;
        let mut reply = wire::Values::default();
        let ids = match (request.secret_id_list, request.filters) {
            (Some(_), None) if request.max_results.is_some() || request.next_token.is_some() => {
                return Err(ApiError::constraint("MaxResults and NextToken go only with Filters"));
            }
            (Some(ids), None) => ids.0,
            (None, Some(filters)) => {
                call.require("secretsmanager:ListSecrets", &Resource::any())?;
                let (found, next_token) = self
                    .search(
                        call,
                        Query::new(filters.0)?,
                        request.next_token.as_deref(),
                        request.max_results,
                        LARGEST_BATCH,
                    )
                    .await?;
                reply.next_token = next_token;
                found.iter().map(|listed| Text(self.arn(&listed.secret))).collect()
            }
            _ => return Err(ApiError::constraint("give either SecretIdList or Filters")),
        };
        for secret_id in ids {
            let (part, shown) = (call.part("secretsmanager:GetSecretValue"), secret_id.0.clone());
            match part
                .finish(
                    self.get_value(
                        &part,
                        wire::GetValue { secret_id, version_id: None, version_stage: None },
                    )
                    .await,
                )
                .await
            {
                Ok(value) if reply.secret_values.iter().any(|earlier| earlier.arn == value.arn) => {
                }
                Ok(value) => reply.secret_values.push(value),
                // The caller's SDK retries the whole batch for these.
                Err(error) if error.status.is_server_error() => return Err(error),
                Err(error) => reply.errors.push(wire::ValueError {
                    secret_id: shown,
                    error_code: error.code,
                    message: error.message,
                }),
            }
        }
        Ok(reply)
    }

    /// One write a day for each version. A read must not fail for the lack of it.
    async fn note_access(&self, secret: &Secret, version: &Version, now: Timestamp) {
        let day = keyward_base::clock::start_of_day(now);
        if version.accessed_at >= day {
            return;
        }
        let id = version.id.clone();
        if let Err(error) = self
            .change_unconditionally(secret, move |tx, mut secret| {
                Ok(versions::note_access(tx, &mut secret, &id, day, now)?)
            })
            .await
        {
            tracing::debug!("cannot note a secret's last access: {}", error.reason());
        }
    }
}

fn select_version(
    tx: &Tx<'_>,
    secret: &Secret,
    id: Option<&str>,
    stage: Option<&str>,
) -> Result<Version, ApiError> {
    let labelled = stage
        .map(|stage| {
            secret.stages.version(stage).ok_or_else(|| no_such_version("staging label", stage))
        })
        .transpose()?;
    let wanted = id.or(labelled).unwrap_or_default();
    let version =
        versions::find(tx, secret, wanted)?.ok_or_else(|| no_such_version("VersionId", wanted))?;
    if labelled.is_some_and(|labelled| labelled != version.id) {
        return Err(invalid_request(
            "You provided a VersionStage that is not associated to the provided VersionId.",
        ));
    }
    Ok(version)
}
