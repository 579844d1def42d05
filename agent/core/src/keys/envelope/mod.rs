//! Envelope encryption: each secret has its own data key, wrapped by a key in a device.

mod cache;
mod data_keys;
mod recovery;
mod recovery_key;
mod rotation;
mod unproven;
mod wrapping_keys;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

pub use cache::CacheSettings;
use cache::KeyCache;
pub use data_keys::{Rewrapped, WrappedKey};
use keyward_base::clock::SharedClock;
use keyward_base::random;
use keyward_base::secret::SecretBytes;
use keyward_base::sync::KeyedLocks;
use keyward_device::{DataKey, Device, DeviceError, WrappingKey};
use keyward_store::{Cache, Store, Tx};
use parking_lot::Mutex;
pub use recovery::recovery_coverage;
pub use recovery_key::{RecoveryKey, RecoverySecret};
use tokio::sync::Notify;
pub use wrapping_keys::{KeyVersion, NamedKey, Usage};

use super::KeyError;
use super::registry::{Held, Registry};

pub struct Envelope {
    store: Store,
    registry: Registry,
    clock: SharedClock,
    cache: Mutex<KeyCache<DataKey>>,
    unproven: unproven::Unproven,
    /// By region and alias.
    managed: Cache<(String, &'static str), KeyVersion>,
    creating: KeyedLocks,
    pub rotation_started: Arc<Notify>,

    recovery_key: Option<RecoveryKey>,
    copying_done_at: Mutex<Option<jiff::Timestamp>>,
    copying_failure: Mutex<Option<String>>,
}

impl Envelope {
    pub fn new(
        store: Store,
        registry: Registry,
        clock: SharedClock,
        cache: CacheSettings,
        recovery_key: Option<RecoveryKey>,
    ) -> Self {
        let cache = Mutex::new(KeyCache::new(cache));
        Self {
            store,
            registry,
            clock,
            cache,
            unproven: Default::default(),
            managed: Cache::new(|version| version.held.key.blob.len()),
            creating: KeyedLocks::default(),
            rotation_started: Arc::default(),

            recovery_key,
            copying_done_at: Mutex::default(),
            copying_failure: Mutex::default(),
        }
    }

    /// The current version of a key that the agent makes on the default device at first use.
    pub async fn managed_key(
        &self,
        region: &str,
        alias: &'static str,
    ) -> Result<KeyVersion, KeyError> {
        let find = || {
            self.store.cached_for_writes(
                &self.managed,
                (region.to_owned(), alias),
                |tx, (region, alias)| {
                    Ok(NamedKey::with_alias(tx, region, alias)?.map(|key| key.current))
                },
            )
        };
        if let Some(key) = find().await? {
            return Ok(Arc::unwrap_or_clone(key));
        }
        let _creating = self.creating.lock((region, alias)).await;
        match find().await? {
            Some(key) => Ok(Arc::unwrap_or_clone(key)),
            None => Ok(self
                .create_key(
                    region,
                    alias,
                    BTreeMap::new(),
                    self.registry.devices().default_device(),
                )
                .await?
                .current),
        }
    }

    pub async fn create_key(
        &self,
        region: &str,
        alias: &str,
        tags: BTreeMap<String, String>,
        device: &Device,
    ) -> Result<NamedKey, KeyError> {
        let (region, alias, created_at) = (region.to_owned(), alias.to_owned(), self.clock.now());
        self.with_new_device_key(device, move |tx, held| {
            let current =
                KeyVersion { key_id: random::uuid(), alias, enabled: true, version: 1, held };
            let key = NamedKey { region, created_at, tags, current, rotation_failure: None };
            key.insert(tx).map(|()| key)
        })
        .await
    }

    /// Makes a data key. Store its wrapped form in the transaction that stores what it seals.
    pub async fn new_data_key(
        &self,
        wrapper: KeyVersion,
    ) -> Result<(DataKey, WrappedKey), KeyError> {
        let key = DataKey(SecretBytes::random(DataKey::BYTES));
        let mut wrapped = self.wrap(random::ordered_id(), &key, wrapper).await?;
        wrapped.copy = self.recovery_copy(&wrapped.id, &key)?;
        self.cache.lock().insert(&wrapped.id, key.clone(), Instant::now());
        Ok((key, wrapped))
    }

    /// `stored` must be fresh from the database, since it says whether its wrapping key is enabled.
    pub async fn unwrap(&self, stored: &WrappedKey) -> Result<DataKey, KeyError> {
        if let Some(key) = self.cached(stored)? {
            return Ok(key);
        }
        let key = self.unwrap_in_device(stored).await?;
        self.cache.lock().insert(&stored.id, key.clone(), Instant::now());
        Ok(key)
    }

    /// Wraps a data key under another key. What it seals stays as it is.
    pub async fn rewrap(
        &self,
        stored: &WrappedKey,
        wrapper: KeyVersion,
    ) -> Result<Rewrapped, KeyError> {
        stored.wrapper.require_enabled()?;
        let new =
            self.wrap(stored.id.clone(), &self.unwrap_in_device(stored).await?, wrapper).await?;
        Ok(Rewrapped { new, replaces: stored.wrapped.clone() })
    }

    /// Wipes cached keys whose time is up, even if nothing is being read.
    pub fn expire_cache(&self) {
        self.cache.lock().evict(Instant::now());
        self.unproven.expire(Instant::now());
    }

    pub fn clear_cache(&self) {
        self.cache.lock().clear();
        self.unproven.clear();
    }

    fn cached(&self, stored: &WrappedKey) -> Result<Option<DataKey>, KeyError> {
        stored.wrapper.require_enabled()?;
        Ok(self.cache.lock().get(&stored.id, Instant::now()))
    }

    async fn with_new_device_key<T: Send + 'static>(
        &self,
        device: &Device,
        own: impl FnOnce(&Tx<'_>, Held<WrappingKey>) -> Result<T, KeyError> + Send + 'static,
    ) -> Result<T, KeyError> {
        let create = |id| async move {
            let held = Held {
                device: device.name().to_owned(),
                key: device.generate_wrapping_key(id).await?,
            };
            self.store.write(move |tx| own(tx, held)).await
        };
        self.registry.create_key(device, create).await
    }

    async fn wrap(
        &self,
        id: String,
        key: &DataKey,
        wrapper: KeyVersion,
    ) -> Result<WrappedKey, KeyError> {
        wrapper.require_enabled()?;
        let wrapped = self.registry.device_of(&wrapper.held)?.wrap(&wrapper.held.key, &key.0).await;
        Ok(WrappedKey {
            id,
            wrapped: self.explained(wrapped, &wrapper).await?,
            wrapper,
            copy: None,
        })
    }

    async fn unwrap_in_device(&self, stored: &WrappedKey) -> Result<DataKey, KeyError> {
        let held = &stored.wrapper.held;
        self.explained(
            self.registry.device_of(held)?.unwrap(&held.key, &stored.wrapped).await,
            &stored.wrapper,
        )
        .await
        .map(DataKey)
    }

    /// A rotation may have destroyed the version since the caller read it. That is no fault.
    async fn explained<T>(
        &self,
        outcome: Result<T, DeviceError>,
        wrapper: &KeyVersion,
    ) -> Result<T, KeyError> {
        if outcome.is_err() {
            let wrapper = wrapper.clone();
            self.store.read(move |tx| wrapper.require_usable(tx)).await?;
        }
        Ok(outcome?)
    }
}
