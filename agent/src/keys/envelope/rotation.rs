//! Rotating a wrapping key while it is in use.
//!
//! A rotation is nothing more than a key with several versions. Each data key names its own, so
//! every one stays readable throughout, and after a crash the work that remains is plain to see.

use tokio_util::sync::CancellationToken;

use super::{Envelope, KeyVersion, NamedKey, WrappedKey};
use crate::keys::{Device, DeviceError, KeyError};
use crate::sync::lock;

const BATCH: u32 = 100;

impl Envelope {
    /// Makes the next version in `device`. From here on it wraps all new data keys.
    pub async fn start_rotation(&self, key: &NamedKey, device: &Device) -> Result<(), KeyError> {
        key.current.require_enabled()?;
        self.add_version(key, device).await?;
        self.resume_rotation(key);
        Ok(())
    }

    pub(super) async fn add_version(
        &self,
        key: &NamedKey,
        device: &Device,
    ) -> Result<KeyVersion, KeyError> {
        let current = key.current.clone();
        self.with_new_device_key(device, move |tx, held| {
            NamedKey::with_id(tx, &current.key_id)?
                .filter(|stored| stored.current.version == current.version)
                .ok_or(KeyError::Overtaken)?;
            let next = KeyVersion { version: current.version + 1, held, ..current };
            next.insert_as_current(tx)?;
            Ok(next)
        })
        .await
    }

    pub fn resume_rotation(&self, key: &NamedKey) {
        lock(&self.rotation_failures).remove(&key.current.key_id);
        self.rotation_started.notify_one();
    }

    pub fn rotation_failure(&self, key: &NamedKey) -> Option<String> {
        lock(&self.rotation_failures).get(&key.current.key_id).cloned()
    }

    /// One pass over every key that has older versions.
    pub async fn continue_rotations(&self, stop: &CancellationToken) -> Result<(), KeyError> {
        let mut outcome = Ok(());
        for key in self.store.read(NamedKey::rotating).await? {
            let pass = self.rewrap_all(&key, stop).await;
            let id = key.current.key_id;
            match &pass {
                Ok(()) => lock(&self.rotation_failures).remove(&id),
                Err(error) => lock(&self.rotation_failures).insert(id, error.to_string()),
            };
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
                        Err(KeyError::Overtaken) => Ok(()),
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
