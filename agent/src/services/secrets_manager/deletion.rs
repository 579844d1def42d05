//! Deleting and restoring secrets, and removing what has outlived its time.

use keyward_base::clock;

use super::errors::no_such_secret;
use super::queries::{replicas, versions};
use super::{Secret, SecretsManager, wire};
use crate::auth::sessions;
use crate::aws::ApiError;
use crate::aws::constraints::Epoch;
use crate::services::{Call, Resource};

const DEFAULT_RECOVERY_DAYS: i64 = 30;

impl SecretsManager {
    pub(super) async fn delete(
        &self,
        call: &Call,
        request: wire::Delete,
    ) -> Result<wire::Changed, ApiError> {
        let force = request.force_delete_without_recovery == Some(true);
        let days = match (request.recovery_window_in_days, force) {
            (Some(_), true) => {
                return Err(ApiError::constraint(
                    "You can't use ForceDeleteWithoutRecovery in conjunction with RecoveryWindowInDays.",
                ));
            }
            (None, true) => 0,
            (days, false) => days.map_or(DEFAULT_RECOVERY_DAYS, |days| days.0),
        };
        call.trail.note("recovery_days", days);
        let asked = Resource::default()
            .with_key("secretsmanager:ForceDeleteWithoutRecovery", force)
            .with_key("secretsmanager:RecoveryWindowInDays", days);
        let now = call.now;
        let Some(secret) = self.authorized_if_any(call, &request.secret_id, asked).await? else {
            return if force {
                Ok(self.already_gone(call, &request.secret_id))
            } else {
                Err(no_such_secret())
            };
        };

        let deletion_date = self
            .change(call, &secret, move |tx, mut secret| {
                secret.require_not_replica()?;
                let regions: Vec<_> = replicas::of_secret(tx, &secret.id)?
                    .into_iter()
                    .filter(|replica| !replica.removing)
                    .map(|replica| replica.region)
                    .collect();
                if !regions.is_empty() {
                    return Err(ApiError::constraint(format!(
                        "You can't delete secret {} that still has replica regions [{}]",
                        secret.name,
                        regions.join(", ")
                    )));
                }
                if force {
                    secret.discard(tx, now)?;
                    return Ok(now);
                }
                // A repeat must not move the end of the window.
                if secret.purge_at.is_none() {
                    (secret.deleted_at, secret.purge_at) =
                        (Some(now), Some(clock::add(now, clock::days(days))));
                    sessions::end_all_of(tx, &secret.id)?;
                    secret.save_change(tx, now)?;
                }
                Ok(secret.purge_at.unwrap_or(now))
            })
            .await?;
        self.rotations.interrupt(&secret.id);
        self.core.store.scrub_erased().await;
        Ok(wire::Changed { deletion_date: Some(Epoch(deletion_date)), ..self.identify(&secret) })
    }

    pub(super) async fn restore(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<wire::Changed, ApiError> {
        let (secret, now) =
            (self.authorized(call, &request.secret_id, Resource::default()).await?, call.now);
        self.change(call, &secret, move |tx, mut secret| {
            match (secret.deleted_at.take(), secret.purge_at.take()) {
                (Some(_), _) => Ok(secret.save_change(tx, now)?),
                _ => Ok(()),
            }
        })
        .await?;
        Ok(self.identify(&secret))
    }

    /// Destroys the secrets whose recovery window has ended.
    pub async fn purge(&self) -> Result<(), ApiError> {
        let now = self.core.clock.now();
        for secret in self.core.store.read(move |tx| Secret::due_for_purge(tx, now)).await? {
            let call = Call::by_agent(&self.core, &secret.region, "keyward:PurgeSecret");
            call.audited(
                &self.arn(&secret),
                self.change_unconditionally(&secret, move |tx, secret| {
                    if secret.is_gone(now) {
                        Ok(secret.discard(tx, now)?)
                    } else {
                        Err(ApiError::overtaken())
                    }
                }),
            )
            .await?;
        }
        Ok(())
    }

    /// Destroys the old versions of secrets that have too many.
    pub async fn prune(&self) -> Result<(), ApiError> {
        let now = self.core.clock.now();
        for secret in self.core.store.read(move |tx| Secret::due_for_pruning(tx, now)).await? {
            // The first look only reschedules, so that the audit log shows only real prunings.
            let has_old = self.change_unconditionally(&secret, move |tx, mut secret| {
                let surplus = versions::surplus(tx, &secret, now)?;
                secret.prune_at =
                    if surplus.old.is_empty() { surplus.next_old_at } else { Some(now) };
                secret.save(tx)?;
                Ok(!surplus.old.is_empty())
            });
            if has_old.await? {
                let prune = self.change_unconditionally(&secret, move |tx, secret| {
                    Ok(versions::surplus(tx, &secret, now)?
                        .old
                        .iter()
                        .try_for_each(|id| secret.discard_version(tx, id, now))?)
                });
                Call::by_agent(&self.core, &secret.region, "keyward:PruneSecretVersions")
                    .audited(&self.arn(&secret), prune)
                    .await?;
            }
        }
        Ok(())
    }

    /// Forcing the deletion of a secret that does not exist succeeds, as it does on AWS.
    fn already_gone(&self, call: &Call, secret_id: &str) -> wire::Changed {
        let (arn, name) = match secret_id.split_once(":secret:") {
            Some((_, name)) => (secret_id.to_owned(), name),
            None => (self.arn_of(&call.region, secret_id, "XXXXXX"), secret_id),
        };
        wire::Changed {
            arn,
            name: Some(name.to_owned()),
            deletion_date: Some(Epoch(call.now)),
            ..Default::default()
        }
    }
}
