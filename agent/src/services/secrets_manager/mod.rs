//! AWS Secrets Manager.

mod create;
mod deletion;
mod errors;
mod filters;
mod lag;
mod listing;
mod metadata;
mod password;
mod policies;
mod queries;
mod reading;
pub mod replication;
mod retention;
pub mod rotation;
mod secret;
mod stages;
mod values;
pub mod wire;
mod writing;

use std::sync::Arc;

use keyward_base::arn::Arn;
use keyward_store::{Cache, Tx};
pub use lag::{Lag, replication_lag, rotation_lag};
use secret::Secret;

use super::{Api, Call, Core, Resource};
use crate::aws::ApiError;
use crate::aws::constraints::Empty;

pub const INVALID_PARAMETER: &str = "InvalidParameterException";
/// The wrapping key of secrets that name none.
const DEFAULT_KEY: &str = "aws/secretsmanager";

pub static API: Api = Api {
    target: "secretsmanager",
    service: "secretsmanager",
    operations: operations! {
        CreateSecret: Changes, INVALID_PARAMETER, secrets.create;
        DescribeSecret: Reads, INVALID_PARAMETER, secrets.describe;
        UpdateSecret: Changes, INVALID_PARAMETER, secrets.update;
        DeleteSecret: Changes, INVALID_PARAMETER, secrets.delete;
        RestoreSecret: Changes, INVALID_PARAMETER, secrets.restore;
        ListSecrets: Reads, INVALID_PARAMETER, secrets.list;
        GetSecretValue: Reads, INVALID_PARAMETER, secrets.get_value;
        BatchGetSecretValue: Reads, INVALID_PARAMETER, secrets.get_values;
        PutSecretValue: Changes, INVALID_PARAMETER, secrets.put_value;
        UpdateSecretVersionStage: Changes, INVALID_PARAMETER, secrets.move_stage;
        ListSecretVersionIds: Reads, INVALID_PARAMETER, secrets.list_versions;
        GetRandomPassword: Reads, INVALID_PARAMETER, secrets.random_password;
        TagResource: Changes, INVALID_PARAMETER, secrets.tag;
        UntagResource: Changes, INVALID_PARAMETER, secrets.untag;
        PutResourcePolicy: Changes, INVALID_PARAMETER, secrets.put_policy;
        GetResourcePolicy: Reads, INVALID_PARAMETER, secrets.get_policy;
        DeleteResourcePolicy: Changes, INVALID_PARAMETER, secrets.delete_policy;
        ListResourcePolicies: Reads, INVALID_PARAMETER, secrets.list_policies;
        ValidateResourcePolicy: Reads, INVALID_PARAMETER, secrets.validate_policy;
        RotateSecret: Changes, INVALID_PARAMETER, secrets.rotate;
        CancelRotateSecret: Changes, INVALID_PARAMETER, secrets.cancel_rotation;
        ReplicateSecretToRegions: Changes, INVALID_PARAMETER, secrets.replicate;
        RemoveRegionsFromReplication: Changes, INVALID_PARAMETER, secrets.remove_replicas;
        StopReplicationToReplica: Changes, INVALID_PARAMETER, secrets.promote;
        AssociateCrossAccountReplica: Reads, INVALID_PARAMETER, secrets.refuse_cross_account;
        DisassociateCrossAccountReplica: Reads, INVALID_PARAMETER, secrets.refuse_cross_account;
    },
};

pub struct SecretsManager {
    core: Arc<Core>,
    values: reading::ValueCache,
    pub(super) rotations: rotation::Rotations,
    pub(super) replication: replication::Replication,
}

impl SecretsManager {
    pub fn new(
        core: Arc<Core>,
        rotations: rotation::Rotations,
        replication: replication::Replication,
    ) -> Self {
        Self { core, values: Cache::new(reading::Stored::weight), rotations, replication }
    }

    async fn refuse_cross_account(
        &self,
        call: &Call,
        _: serde::de::IgnoredAny,
    ) -> Result<Empty, ApiError> {
        call.authorize(&Resource::any()).await?;
        Err(errors::one_account())
    }

    /// Loads the secret if the caller may act on it. One who may not never learns whether it exists.
    async fn authorized(
        &self,
        call: &Call,
        secret_id: &str,
        request: Resource,
    ) -> Result<Secret, ApiError> {
        self.authorized_if_any(call, secret_id, request).await?.ok_or_else(errors::no_such_secret)
    }

    async fn authorized_if_any(
        &self,
        call: &Call,
        secret_id: &str,
        request: Resource,
    ) -> Result<Option<Secret>, ApiError> {
        let (locator, now) = (self.locator(call, secret_id), call.now);
        let found = self.core.store.look_up(move |tx| locator.find(tx, now)).await?;
        call.authorize(&self.resource(call, secret_id, found.as_ref(), request)).await?;
        Ok(found)
    }

    fn locator(&self, call: &Call, secret_id: &str) -> secret::Locator {
        secret::Locator::new(&self.core.account, &call.region, secret_id)
    }

    /// What policies see. Refusals quote only `secret_id`, since the full ARN would give it away.
    fn resource(
        &self,
        call: &Call,
        secret_id: &str,
        found: Option<&Secret>,
        request: Resource,
    ) -> Resource {
        let request = request.with_key("secretsmanager:SecretId", secret_id).shown_as(secret_id);
        let Some(secret) = found else {
            // With a suffix, so that whoever may read `NAME-??????` is told that it is missing.
            return request.named(&if secret_id.starts_with("arn:") {
                secret_id.to_owned()
            } else {
                self.arn_of(&call.region, secret_id, "XXXXXX")
            });
        };
        request.named(&self.arn(secret)).with_attributes(Some(secret.attributes()))
    }

    /// Runs `change` in one transaction, on the secret as it is then, if `call` is still allowed on it.
    async fn change<T: Send + 'static>(
        &self,
        call: &Call,
        secret: &Secret,
        change: impl FnOnce(&Tx<'_>, Secret) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let permit = call.permit()?;
        self.change_unconditionally(secret, move |tx, secret| {
            permit.confirm(secret.attributes())?;
            change(tx, secret)
        })
        .await
    }

    /// For work whose right does not depend on the secret's tags or policy.
    async fn change_unconditionally<T: Send + 'static>(
        &self,
        secret: &Secret,
        change: impl FnOnce(&Tx<'_>, Secret) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let id = secret.id.clone();
        let changed = move |tx: &Tx<'_>| {
            Ok::<_, ApiError>((
                change(tx, Secret::with_id(tx, &id)?.ok_or_else(errors::no_such_secret)?)?,
                queries::replicas::exist(tx, &id)?,
            ))
        };
        let (outcome, is_replicated) = self.core.store.write(changed).await?;
        if is_replicated {
            self.replication.changed.notify_one();
        }
        Ok(outcome)
    }

    /// Changes and saves a secret that is neither deleted nor a replica.
    async fn edit<T: Send + 'static>(
        &self,
        call: &Call,
        secret: &Secret,
        edit: impl FnOnce(&Tx<'_>, &mut Secret) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let now = call.now;
        self.change(call, secret, move |tx, mut secret| {
            secret.require_writable()?;
            let outcome = edit(tx, &mut secret)?;
            secret.save_change(tx, now)?;
            Ok(outcome)
        })
        .await
    }

    fn arn(&self, secret: &Secret) -> String {
        self.arn_of(&secret.region, &secret.name, &secret.suffix)
    }

    fn arn_of(&self, region: &str, name: &str, suffix: &str) -> String {
        let resource = ["secret:", name, "-", suffix].concat();
        Arn::new(API.service, region, &self.core.account, &resource).to_string()
    }

    /// The reply that most operations start from.
    fn identify(&self, secret: &Secret) -> wire::Changed {
        wire::Changed {
            arn: self.arn(secret),
            name: Some(secret.name.clone()),
            ..Default::default()
        }
    }
}
