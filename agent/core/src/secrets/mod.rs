//! Secrets with labelled versions, their rotation and their replicas.

mod create;
mod deletion;
mod errors;
mod filters;
mod lag;
mod listing;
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
mod writing;

use std::sync::Arc;

pub use create::{Created, NewSecret};
pub use filters::{Filter, FilterKey};
use keyward_base::arn::Arn;
use keyward_store::{Cache, Tx};
pub use lag::Lag;
pub(crate) use lag::{replication_lag, rotation_lag};
pub use listing::{Listed, Query, SortBy, SortOrder};
pub use password::{PasswordRules, random_password};
pub use policies::PolicyFindings;
pub use queries::order::Position;
pub use queries::versions::Version;
pub use reading::Opened;
pub use rotation::ScheduleRules;
pub use secret::Secret;
pub(crate) use values::unreadable_values;
pub use values::{MAX_VALUE_BYTES, Value};
pub use writing::{NewVersion, SecretChanges};

use crate::call::{Authorized, Call, Resource};
use crate::{Core, Error};

/// In ARNs.
const SERVICE: &str = "secretsmanager";
/// The wrapping key of secrets that name none.
const DEFAULT_KEY: &str = "aws/secretsmanager";

/// A call that may act on one secret.
pub type OnSecret<'a> = Authorized<'a, Secret>;

pub struct Secrets {
    core: Arc<Core>,
    values: reading::ValueCache,
    pub(crate) rotations: rotation::Rotations,
    pub(crate) replication: replication::Replication,
}

impl Secrets {
    pub(crate) fn new(
        core: Arc<Core>,
        rotations: rotation::Rotations,
        replication: replication::Replication,
    ) -> Self {
        Self { core, values: Cache::new(reading::Stored::weight), rotations, replication }
    }

    /// Loads the secret if the caller may act on it. One who may not never learns whether it exists.
    pub async fn authorize<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
    ) -> Result<OnSecret<'a>, Error> {
        self.authorize_with(call, secret_id, Resource::default()).await
    }

    /// `asked` has the request's condition keys.
    async fn authorize_with<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        asked: Resource,
    ) -> Result<OnSecret<'a>, Error> {
        self.authorize_if_any(call, secret_id, asked)
            .await?
            .transpose()
            .ok_or_else(errors::no_such_secret)
    }

    async fn authorize_if_any<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        asked: Resource,
    ) -> Result<Authorized<'a, Option<Secret>>, Error> {
        let (locator, now) = (self.locator(call, secret_id), call.confirmed_time());
        let found = self.core.store.look_up(move |tx| locator.find(tx, now)).await?;
        Ok(call.authorize(self.resource(call, secret_id, found.as_ref(), asked)).await?.on(found))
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

    /// Runs `change` in one transaction, on the secret as it is then, if the call is still allowed on it.
    async fn change<T: Send + 'static>(
        &self,
        secret: &OnSecret<'_>,
        change: impl FnOnce(&Tx<'_>, Secret) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = secret.permit()?;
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
        change: impl FnOnce(&Tx<'_>, Secret) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let id = secret.id.clone();
        let changed = move |tx: &Tx<'_>| {
            Ok::<_, Error>((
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
        secret: &OnSecret<'_>,
        edit: impl FnOnce(&Tx<'_>, &mut Secret) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let now = secret.call().now;
        self.change(secret, move |tx, mut secret| {
            secret.require_writable()?;
            let outcome = edit(tx, &mut secret)?;
            secret.save_change(tx, now)?;
            Ok(outcome)
        })
        .await
    }

    pub fn arn(&self, secret: &Secret) -> String {
        self.arn_of(&secret.region, &secret.name, &secret.suffix)
    }

    pub fn arn_of(&self, region: &str, name: &str, suffix: &str) -> String {
        let resource = ["secret:", name, "-", suffix].concat();
        Arn::new(SERVICE, region, &self.core.account, &resource).to_string()
    }
}
