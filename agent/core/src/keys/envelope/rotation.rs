//! Rotating a wrapping key while it is in use.
//!
//! A rotation is nothing more than a key with several versions. Each data key names its own, so
//! every one stays readable throughout, and after a crash the work that remains is plain to see.

use keyward_device::{Device, DeviceError};
use tokio_util::sync::CancellationToken;

use super::{Envelope, KeyVersion, NamedKey, WrappedKey};
use crate::keys::KeyError;

const BATCH: u32 = 100;

impl Envelope {
    /// Makes the next version in `device`. From here on it wraps all new data keys.
    pub async fn start_rotation(&self, key: &NamedKey, device: &Device) -> Result<(), KeyError> {
        key.current.require_enabled()?;
        self.add_version(key, device).await?;
        self.resume_rotation(key).await
    }

    pub async fn add_version(
        &self,
        key: &NamedKey,
        device: &Device,
    ) -> Result<KeyVersion, KeyError> {
        let current = key.current.clone();
        self.with_new_device_key(device, move |tx, held| {
            NamedKey::with_id(tx, &current.key_id)?
                .filter(|stored| stored.current.version == current.version)
                .ok_or(KeyError::WriteConflict)?;
            let next = KeyVersion { version: current.version + 1, held, ..current };
            next.insert_as_current(tx)?;
            Ok(next)
        })
        .await
    }

    pub async fn resume_rotation(&self, key: &NamedKey) -> Result<(), KeyError> {
        self.note_failure(key, None).await?;
        self.rotation_started.notify_one();
        Ok(())
    }

    async fn note_failure(&self, key: &NamedKey, failure: Option<String>) -> Result<(), KeyError> {
        if failure != key.rotation_failure {
            let (update, id) = (
                "UPDATE wrapping_keys SET rotation_failure = $2 WHERE id = $1",
                key.current.key_id.clone(),
            );
            self.store.write(move |tx| tx.execute(update, &[&id, &failure])).await?;
        }
        Ok(())
    }

    /// One pass over every key that has older versions.
    pub async fn continue_rotations(&self, stop: &CancellationToken) -> Result<(), KeyError> {
        let mut outcome = Ok(());
        for key in self.store.read(NamedKey::rotating).await? {
            let pass = self.rewrap_all(&key, stop).await;
            self.note_failure(&key, pass.as_ref().err().map(KeyError::to_string)).await?;
            outcome = outcome.and(pass);
        }
        outcome
    }

    /// A damaged data key is passed over, and keeps its old version alive.
    async fn rewrap_all(&self, key: &NamedKey, stop: &CancellationToken) -> Result<(), KeyError> {
        let (mut after, mut damage) = (Default::default(), Ok(()));
        while !stop.is_cancelled() {
            let current = key.current.clone();
            let batch =
                self.store.read(move |tx| WrappedKey::behind(tx, &current, &after, BATCH)).await?;
            let Some(last) = batch.last() else { break };
            after = (last.wrapper.version, last.id.clone());
            let mut rewrapped = Vec::new();
            for stored in batch.iter().take_while(|_| !stop.is_cancelled()) {
                match self.rewrap(stored, key.current.clone()).await {
                    Ok(new) => rewrapped.push(new),
                    Err(KeyError::Device(
                        DeviceError::Undecryptable | DeviceError::KeyMissing(_),
                    )) => {
                        damage = Err(DeviceError::Failed(format!(
                            "data key {} is damaged or has lost its key, and cannot be re-wrapped",
                            stored.id
                        ))
                        .into());
                    }
                    Err(error) => return Err(error),
                }
            }
            self.store
                .write(move |tx| {
                    rewrapped.iter().try_for_each(|new| match new.apply(tx) {
                        Err(KeyError::WriteConflict) => Ok(()),
                        outcome => outcome,
                    })
                })
                .await?;
        }
        let key = key.clone();
        self.store.write(move |tx| key.retire_unused_versions(tx)).await?;
        damage
    }
}
