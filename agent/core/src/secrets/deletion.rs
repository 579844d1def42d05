//! Deleting and restoring secrets, and removing what has outlived its time.

use jiff::Timestamp;
use keyward_base::clock;
use keyward_store::{Batch, Tx};

use super::errors::no_such_secret;
use super::queries::{replicas, versions};
use super::{OnSecret, Secret, Secrets};
use crate::Error;
use crate::call::{Authorized, Call, Resource};
use crate::identity::sessions;

const DEFAULT_RECOVERY_DAYS: i64 = 30;

impl Secrets {
    /// The secret can be restored for `days`. With 0 it goes at once, and need not exist.
    pub async fn authorize_deletion<'a>(
        &self,
        call: &'a Call,
        secret_id: &str,
        days: Option<i64>,
    ) -> Result<Option<Authorized<'a, (Secret, i64)>>, Error> {
        let days = days.unwrap_or(DEFAULT_RECOVERY_DAYS);
        call.trail.note("recovery_days", days);
        let asked = Resource::default()
            .with_key("secretsmanager:ForceDeleteWithoutRecovery", days == 0)
            .with_key("secretsmanager:RecoveryWindowInDays", days);
        match self.authorize_if_any(call, secret_id, asked).await?.split() {
            (allowed, Some(secret)) => Ok(Some(allowed.on((secret, days)))),
            (_, None) if days == 0 => Ok(None),
            (_, None) => Err(no_such_secret()),
        }
    }

    /// Returns the secret, and when it is gone for good.
    pub async fn delete(
        &self,
        allowed: Authorized<'_, (Secret, i64)>,
    ) -> Result<(Secret, Timestamp), Error> {
        let (allowed, (secret, days)) = allowed.split();
        let (now, secret) = (allowed.call().now, allowed.on(secret));
        let purge_at =
            self.change(&secret, move |tx, secret| delete(tx, secret, days, now)).await?;
        self.rotations.interrupt(&secret.id);
        self.core.store.scrub_erased().await;
        Ok((secret.into_inner(), purge_at))
    }

    pub async fn restore(&self, secret: &OnSecret<'_>) -> Result<(), Error> {
        let now = secret.call().now;
        self.change(secret, move |tx, mut secret| {
            match (secret.deleted_at.take(), secret.purge_at.take()) {
                (Some(_), _) => Ok(secret.save_change(tx, now)?),
                _ => Ok(()),
            }
        })
        .await
    }

    /// Destroys the secrets whose recovery window has ended.
    pub(crate) async fn purge(&self) -> Result<(), Error> {
        let (now, confirmed) = (self.core.clock.now(), self.core.confirmed_time());
        for secret in self.core.store.read(move |tx| Secret::due_for_purge(tx, confirmed)).await? {
            let call = Call::by_agent(&self.core, &secret.region, "keyward:PurgeSecret");
            let purge = self.change_unconditionally(&secret, move |tx, secret| {
                match secret.is_gone(confirmed) {
                    true => Ok(secret.discard(tx, now)?),
                    false => Err(Error::write_conflict()),
                }
            });
            call.audited(&self.arn(&secret), |_| purge).await?;
        }
        Ok(())
    }

    /// Destroys the old versions of secrets that have too many.
    pub(crate) async fn prune(&self) -> Result<(), Error> {
        let (now, confirmed) = (self.core.clock.now(), self.core.confirmed_time());
        for secret in self.core.store.read(move |tx| Secret::due_for_pruning(tx, confirmed)).await?
        {
            // The first look only reschedules, so that the audit log shows only real prunings.
            let has_old = self.change_unconditionally(&secret, move |tx, mut secret| {
                let surplus = versions::surplus(tx, &secret, confirmed)?;
                secret.prune_at =
                    if surplus.old.is_empty() { surplus.next_old_at } else { Some(confirmed) };
                secret.save(tx)?;
                Ok(!surplus.old.is_empty())
            });
            if has_old.await? {
                let prune = self.change_unconditionally(&secret, move |tx, secret| {
                    let (old, mut batch) =
                        (versions::surplus(tx, &secret, confirmed)?.old, Batch::start());
                    let mut now_due = old.iter().take_while(|_| batch.admits_step());
                    Ok(now_due.try_for_each(|id| secret.discard_version(tx, id, now))?)
                });
                Call::by_agent(&self.core, &secret.region, "keyward:PruneSecretVersions")
                    .audited(&self.arn(&secret), |_| prune)
                    .await?;
            }
        }
        Ok(())
    }
}

fn delete(tx: &Tx<'_>, mut secret: Secret, days: i64, now: Timestamp) -> Result<Timestamp, Error> {
    secret.require_not_replica()?;
    let staying =
        replicas::of_secret(tx, &secret.id)?.into_iter().filter(|replica| !replica.removing);
    let regions: Vec<_> = staying.map(|replica| replica.region).collect();
    if !regions.is_empty() {
        return Err(Error::invalid(format!(
            "You can't delete secret {} that still has replica regions [{}]",
            secret.name,
            regions.join(", ")
        )));
    }
    if days == 0 {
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
}
