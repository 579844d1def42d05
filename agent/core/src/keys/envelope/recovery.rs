//! The data keys' copies under the recovery key: making them, and using them on a new device.

use std::collections::HashSet;

use jiff::SignedDuration;
use keyward_device::{DataKey, DeviceError, KeyId};
use keyward_store::{StoreError, Tx};
use tokio_util::sync::CancellationToken;

use super::{Envelope, KeyVersion, NamedKey, RecoveryKey, RecoverySecret, Rewrapped, WrappedKey};
use crate::keys::KeyError;

const BATCH: u32 = 100;
const SHARED_RECHECK: SignedDuration = SignedDuration::from_mins(5);

#[derive(Clone)]
pub(super) struct RecoveryCopy {
    recipient: String,
    wrapped: Vec<u8>,
}

impl Envelope {
    pub fn recovery_key(&self) -> Option<&RecoveryKey> {
        self.recovery_key.as_ref()
    }

    pub fn copying_failure(&self) -> Option<String> {
        self.copying_failure.lock().clone()
    }

    /// New data keys get their copy at once, so one pass after each start is enough, unless another
    /// agent makes them with an earlier configuration.
    pub async fn has_copying_to_do(&self) -> Result<bool, StoreError> {
        let now = self.clock.now();
        let still_holds = |done_at| {
            self.store.shared().is_none() || now.duration_since(done_at).abs() < SHARED_RECHECK
        };
        if self.copying_done_at.lock().is_some_and(still_holds) {
            return Ok(false);
        }
        let recipient = self.recovery_key().map(|key| key.fingerprint.clone());
        let (is_shared, has_key) = (self.store.shared().is_some(), recipient.is_some());
        let mut has_work = self
            .store
            .read(move |tx| match recipient {
                Some(recipient) => {
                    recovery_coverage(tx, &recipient).map(|(_, missing)| missing > 0)
                }
                None => {
                    Ok(tx.value::<i64>("SELECT 1 FROM recovery_copies LIMIT 1", &[])?.is_some())
                }
            })
            .await?;
        // One agent that was forgotten must not erase what the others rely on.
        if has_work && is_shared && !has_key {
            tracing::error!(
                "the deployment has a recovery key, and this agent has none; set recovery_key"
            );
            has_work = false;
        }
        *self.copying_done_at.lock() = (!has_work).then_some(now);
        Ok(has_work)
    }

    /// The recovery key that the stored copies are for, if none is for this agent's.
    pub async fn other_recovery_key(&self) -> Result<Option<String>, StoreError> {
        let own = self.recovery_key().map(|key| key.fingerprint.clone()).unwrap_or_default();
        let select = "SELECT recipient FROM recovery_copies WHERE NOT EXISTS (SELECT 1
                      FROM recovery_copies WHERE recipient = $1) LIMIT 1";
        self.store.read(move |tx| tx.value(select, &[&own])).await
    }

    /// Replaces the copies under an earlier recovery key too. Without one, it erases them all.
    pub async fn make_recovery_copies(&self, stop: &CancellationToken) -> Result<(), KeyError> {
        let outcome = match self.recovery_key() {
            Some(key) => self.copy_all(key, stop).await,
            None => self.erase_copies().await.map(|()| 0),
        };
        *self.copying_done_at.lock() =
            (outcome.is_ok() && !stop.is_cancelled()).then(|| self.clock.now());
        *self.copying_failure.lock() = match &outcome {
            Ok(0) => None,
            Ok(count) => {
                Some(format!("{count} data key(s) are damaged, or their wrapping key is lost"))
            }
            Err(error) => Some(error.to_string()),
        };
        outcome.map(drop)
    }

    /// For a restored database: moves what the `lost` device keys wrapped to the default device.
    ///
    /// `progress` is told of each batch. Returns the number of data keys that have no usable copy.
    pub async fn recover(
        &self,
        lost: &HashSet<KeyId>,
        secret: Option<&RecoverySecret>,
        mut progress: impl FnMut(usize),
    ) -> Result<u64, KeyError> {
        let mut unrecovered = 0;
        for mut key in self.store.read(NamedKey::all).await? {
            if lost.contains(&key.current.held.key.id) {
                key.current =
                    self.add_version(&key, self.registry.devices().default_device()).await?;
            }
            let mut after = Default::default();
            loop {
                let current = key.current.clone();
                let batch = self
                    .store
                    .read(move |tx| {
                        let with_copy =
                            |stored: WrappedKey| Ok((RecoveryCopy::find(tx, &stored.id)?, stored));
                        WrappedKey::behind(tx, &current, &after, BATCH)?
                            .into_iter()
                            .map(with_copy)
                            .collect::<Result<Vec<_>, StoreError>>()
                    })
                    .await?;
                let Some((_, last)) = batch.last() else { break };
                after = (last.wrapper.version, last.id.clone());
                let (mut rewrapped, mut seen) = (Vec::new(), 0);
                for (copy, stored) in batch
                    .into_iter()
                    .filter(|(_, stored)| lost.contains(&stored.wrapper.held.key.id))
                {
                    seen += 1;
                    match secret
                        .zip(copy)
                        .and_then(|(secret, copy)| secret.unwrap(&stored.id, &copy.wrapped))
                    {
                        Some(data_key) => rewrapped
                            .push(self.wrap_recovered(stored, &data_key, &key.current).await?),
                        None => unrecovered += 1,
                    }
                }
                self.store
                    .write(move |tx| rewrapped.iter().try_for_each(|new| new.store(tx)))
                    .await?;
                progress(seen);
            }
            self.store.write(move |tx| key.retire_unused_versions(tx)).await?;
        }
        Ok(unrecovered)
    }

    pub(super) fn recovery_copy(
        &self,
        id: &str,
        data_key: &DataKey,
    ) -> Result<Option<RecoveryCopy>, DeviceError> {
        let copy = |key: &RecoveryKey| {
            Ok(RecoveryCopy {
                recipient: key.fingerprint.clone(),
                wrapped: key.wrap(id, data_key)?,
            })
        };
        self.recovery_key().map(copy).transpose()
    }

    /// A disabled key stays disabled, but what it wraps must come along.
    async fn wrap_recovered(
        &self,
        stored: WrappedKey,
        data_key: &DataKey,
        current: &KeyVersion,
    ) -> Result<Rewrapped, KeyError> {
        let new =
            self.wrap(stored.id, data_key, KeyVersion { enabled: true, ..current.clone() }).await?;
        Ok(Rewrapped { new, replaces: stored.wrapped })
    }

    /// Returns the number of data keys that no device can open.
    async fn copy_all(&self, key: &RecoveryKey, stop: &CancellationToken) -> Result<u64, KeyError> {
        let (mut after, mut unreadable) = (String::new(), 0);
        while !stop.is_cancelled() {
            let recipient = key.fingerprint.clone();
            let batch = self
                .store
                .read(move |tx| WrappedKey::without_copy(tx, &recipient, &after, BATCH))
                .await?;
            let Some(last) = batch.last() else { break };
            after = last.id.clone();
            let mut copies = Vec::new();
            for stored in batch.into_iter().take_while(|_| !stop.is_cancelled()) {
                match self.unwrap_in_device(&stored).await {
                    Ok(data_key) => copies.extend(
                        self.recovery_copy(&stored.id, &data_key)?.map(|copy| (stored.id, copy)),
                    ),
                    Err(KeyError::Device(
                        DeviceError::Undecryptable | DeviceError::KeyMissing(_),
                    )) => unreadable += 1,
                    Err(error) => return Err(error),
                }
            }
            self.store
                .write(move |tx| copies.iter().try_for_each(|(id, copy)| copy.save(tx, id)))
                .await?;
        }
        Ok(unreadable)
    }

    async fn erase_copies(&self) -> Result<(), KeyError> {
        let delete = "DELETE FROM recovery_copies WHERE data_key_id IN (SELECT data_key_id
                      FROM recovery_copies LIMIT 1000)";
        while self.store.write(move |tx| tx.erase(delete, &[])).await? > 0 {}
        Ok(())
    }
}

impl RecoveryCopy {
    /// Does nothing if the data key has been deleted meanwhile.
    pub(super) fn save(&self, tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
        tx.erase("DELETE FROM recovery_copies WHERE data_key_id = $1", &[&id])?;
        let insert = "INSERT INTO recovery_copies (data_key_id, recipient, wrapped) SELECT id,
                      $2, $3 FROM data_keys WHERE id = $1";
        tx.execute(insert, &[&id, &self.recipient, &self.wrapped]).map(drop)
    }

    fn find(tx: &Tx<'_>, id: &str) -> Result<Option<Self>, StoreError> {
        tx.first(
            "SELECT recipient, wrapped FROM recovery_copies WHERE data_key_id = $1",
            &[&id],
            |row| Ok(Self { recipient: row.get("recipient")?, wrapped: row.get("wrapped")? }),
        )
    }
}

/// The number of data keys, and of those without a copy for this recovery key.
pub fn recovery_coverage(tx: &Tx<'_>, fingerprint: &str) -> Result<(i64, i64), StoreError> {
    let all = tx.count("SELECT count(*) FROM data_keys", &[])?;
    Ok((
        all,
        all - tx
            .count("SELECT count(*) FROM recovery_copies WHERE recipient = $1", &[&fingerprint])?,
    ))
}
