//! Reading a secret's value.

use std::sync::Arc;

use jiff::Timestamp;
use keyward_store::{Cache, StoreError, Tx};

use super::errors::{invalid_request, no_such_secret, no_such_version};
use super::queries::versions;
use super::queries::versions::Version;
use super::secret::Locator;
use super::stages::CURRENT;
use super::{Secret, Secrets, Value};
use crate::Error;
use crate::call::{Authorized, Call, Resource};
use crate::keys::envelope::WrappedKey;

pub(super) type ValueCache = Cache<Wanted, Stored>;
/// The secret, the version's id and its label.
type Wanted = (Locator, Option<String>, Option<String>);

/// From one snapshot, so that the label, the version and the key agree.
pub struct Stored {
    secret: Secret,
    version: Result<Version, Error>,
    wrapped_key: WrappedKey,
}

pub struct Opened<'a> {
    pub secret: &'a Secret,
    pub version: &'a Version,
    pub value: Value,
}

impl Stored {
    pub(super) fn weight(&self) -> usize {
        let Secret { description, tags, policy, .. } = &self.secret;
        let texts = description.iter().chain(tags.keys()).chain(tags.values()).map(String::len);
        texts
            .chain(policy.iter().map(|policy| policy.weight()))
            .chain(self.version.iter().map(|version| version.sealed.len()))
            .sum()
    }
}

impl Secrets {
    /// Without a version's id or a label, it is for the current version.
    pub async fn authorize_reading<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        version_id: Option<String>,
        label: Option<String>,
    ) -> Result<Authorized<'a, Arc<Stored>>, Error> {
        let label = label.or_else(|| version_id.is_none().then(|| CURRENT.to_owned()));
        let asked = Resource::default()
            .with_optional_key("secretsmanager:VersionId", version_id.as_deref())
            .with_optional_key("secretsmanager:VersionStage", label.as_deref());
        let (wanted, now) =
            ((self.locator(call, secret_id), version_id, label), call.confirmed_time());
        let load = move |tx: &Tx<'_>, (locator, id, label): &Wanted| {
            let Some(secret) = locator.find(tx, now)? else { return Ok::<_, StoreError>(None) };
            let version = select_version(tx, &secret, id.as_deref(), label.as_deref());
            let wrapped_key = WrappedKey::load(tx, &secret.data_key_id)?;
            Ok(Some(Stored { secret, version, wrapped_key }))
        };
        // A deleted secret ends with time alone, which no commit would tell the cache.
        let lasts = |stored: &Stored| stored.version.is_ok() && stored.secret.deleted_at.is_none();
        let found = self.core.store.cached_if(&self.values, wanted, load, lasts).await?;
        let resource =
            self.resource(call, secret_id, found.as_ref().map(|stored| &stored.secret), asked);
        Ok(call.authorize(resource).await?.on(found.ok_or_else(no_such_secret)?))
    }

    pub async fn open<'a>(
        &self,
        allowed: &'a Authorized<'_, Arc<Stored>>,
    ) -> Result<Opened<'a>, Error> {
        let (call, Stored { secret, version, wrapped_key }) = (allowed.call(), &***allowed);
        secret.require_not_deleted()?;
        let version = version.as_ref().map_err(Error::clone)?;
        call.trail.note("version", &version.id);
        let value = self.sealer_for_reading(secret, wrapped_key).await?.open(version)?;
        self.note_access(secret, version, call.now).await;
        Ok(Opened { secret, version, value })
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
) -> Result<Version, Error> {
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
