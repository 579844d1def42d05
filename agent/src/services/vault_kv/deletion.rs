//! Deleting, undeleting and destroying versions, and removing a key.

use std::collections::BTreeSet;

use super::key::Version;
use super::protocol::errors::bad_request;
use super::protocol::{Kind, Reply, Request, Schema};
use super::queries::versions;
use super::{Endpoint, Kv, Target, Writable, data, metadata};
use crate::aws::ApiError;
use crate::services::Call;

const SCHEMA: Schema = Schema::with_path(&[("versions", Kind::Integers)]);

impl Kv {
    pub(super) async fn delete_latest(
        &self,
        call: &Call,
        request: &Request,
        target: Target,
    ) -> Result<Reply, ApiError> {
        request.fields(&data::SCHEMA)?;
        self.apply(call, target, Endpoint::Delete, None).await
    }

    pub(super) async fn change_versions(
        &self,
        call: &Call,
        request: &Request,
        target: Target,
        change: Endpoint,
    ) -> Result<Reply, ApiError> {
        let numbers =
            BTreeSet::from_iter(request.fields(&SCHEMA)?.integers("versions").unwrap_or_default());
        if numbers.is_empty() {
            return Err(bad_request(if change == Endpoint::Destroy {
                "no version number provided"
            } else {
                "No version number provided"
            }));
        }
        call.trail.note(
            "versions",
            numbers.iter().take(100).map(i64::to_string).collect::<Vec<_>>().join(", "),
        );
        self.apply(call, target, change, Some(numbers)).await
    }

    pub(super) async fn delete_key(
        &self,
        call: &Call,
        request: &Request,
        target: Target,
    ) -> Result<Reply, ApiError> {
        request.fields(&metadata::SCHEMA)?;
        if let Some(writable) = Writable::existing(target) {
            let now = call.now;
            self.core
                .store
                .write(move |tx| {
                    let (mount, key) = writable.load(tx)?;
                    Ok::<_, ApiError>(key.discard(tx, &mount, now)?)
                })
                .await?;
            self.core.store.scrub_erased().await;
        }
        Ok(Reply::no_content())
    }

    /// Without `numbers`, it is the current version. Versions that do not exist are passed over.
    async fn apply(
        &self,
        call: &Call,
        target: Target,
        change: Endpoint,
        numbers: Option<BTreeSet<i64>>,
    ) -> Result<Reply, ApiError> {
        let (Some(writable), now) = (Writable::existing(target), call.now) else {
            return Ok(Reply::no_content());
        };
        self.core
            .store
            .write(move |tx| {
                let (mount, key) = writable.load(tx)?;
                let mut is_changed = false;
                let numbers = numbers.unwrap_or_else(|| [key.metadata.current_version].into());
                for version in versions::all(tx, &key)?
                    .into_iter()
                    .filter(|version| numbers.contains(&version.number))
                {
                    let deleted_at = match change {
                        Endpoint::Destroy => {
                            key.discard_data(tx, &mount, version.number, now)?;
                            is_changed = true;
                            continue;
                        }
                        Endpoint::Undelete if version.has_data => {
                            key.metadata.settings.within(mount.settings).deletion_time(now)
                        }
                        Endpoint::Delete if version.is_readable(now) => Some(now),
                        _ => continue,
                    };
                    versions::save(tx, &key, &Version { deleted_at, ..version }, None)?;
                    is_changed = true;
                }
                if is_changed {
                    key.save(tx)?;
                }
                Ok::<_, ApiError>(())
            })
            .await?;
        if change == Endpoint::Destroy {
            self.core.store.scrub_erased().await;
        }
        Ok(Reply::no_content())
    }
}
