//! Envelope encryption: each secret has its own data key, wrapped by a key in a device.

use std::sync::Mutex;
use std::time::Instant;

pub use super::key_cache::CacheSettings;
use super::key_cache::KeyCache;
use super::registry::{Held, Registry};
use super::{DataKey, DeviceError, KeyError, WrappingKey};
use crate::clock::SharedClock;
use crate::random;
use crate::secret::Secret;
use crate::store::{Row, Store, StoreError, Tx};
use crate::sync::{KeyedLocks, lock};

pub struct Envelope {
    store: Store,
    registry: Registry,
    clock: SharedClock,
    cache: Mutex<KeyCache>,
    creating: KeyedLocks,
}

/// One version of a wrapping key.
#[derive(Clone)]
pub struct KeyVersion {
    key_id: String,
    version: u32,
    held: Held<WrappingKey>,
}

/// A data key as it is stored.
#[derive(Clone)]
pub struct WrappedKey {
    pub id: String,
    wrapper: KeyVersion,
    wrapped: Vec<u8>,
}

impl Envelope {
    pub fn new(store: Store, registry: Registry, clock: SharedClock, cache: CacheSettings) -> Self {
        Self {
            store,
            registry,
            clock,
            cache: Mutex::new(KeyCache::new(cache)),
            creating: KeyedLocks::default(),
        }
    }

    /// The current version of a key that the agent makes on the default device at first use.
    pub async fn managed_key(
        &self,
        region: &str,
        alias: &'static str,
    ) -> Result<KeyVersion, KeyError> {
        let _creating = self.creating.lock((region, alias)).await;
        let region = region.to_owned();
        let wanted = region.clone();
        if let Some(current) =
            self.store.read(move |tx| KeyVersion::current(tx, &wanted, alias)).await?
        {
            return Ok(current);
        }
        let (device, now) = (self.registry.devices().default_device(), self.clock.now());
        let create = |id| async move {
            let held = Held {
                device: device.name().to_owned(),
                key: device.generate_wrapping_key(id).await?,
            };
            let first = KeyVersion { key_id: random::uuid(), version: 1, held };
            let insert = "INSERT INTO wrapping_keys (id, region, alias, version, created_at) VALUES ($1, $2, $3, 1, $4)";
            let created = self.store.write(move |tx| {
                tx.execute(insert, &[&first.key_id, &region, &alias, &now])?;
                first.insert(tx).map(|()| first)
            });
            Ok(created.await?)
        };
        self.registry.create_key(device, create).await
    }

    /// Makes a data key. Store its wrapped form in the transaction that stores what it seals.
    pub async fn new_data_key(
        &self,
        wrapper: KeyVersion,
    ) -> Result<(DataKey, WrappedKey), DeviceError> {
        let key = DataKey(Secret::random(DataKey::BYTES));
        let wrapped =
            self.registry.device_of(&wrapper.held)?.wrap(&wrapper.held.key, &key.0).await?;
        Ok((key, WrappedKey { id: random::uuid(), wrapper, wrapped }))
    }

    pub async fn unwrap(&self, stored: &WrappedKey) -> Result<DataKey, DeviceError> {
        if let Some(key) = lock(&self.cache).get(&stored.id, Instant::now()) {
            return Ok(key);
        }
        let held = &stored.wrapper.held;
        let key = DataKey(self.registry.device_of(held)?.unwrap(&held.key, &stored.wrapped).await?);
        lock(&self.cache).insert(&stored.id, key.clone(), Instant::now());
        Ok(key)
    }

    /// Wipes cached keys whose time is up, even if nothing is being read.
    pub fn expire_cache(&self) {
        lock(&self.cache).evict(Instant::now());
    }
}

impl KeyVersion {
    fn current(tx: &Tx<'_>, region: &str, alias: &str) -> Result<Option<Self>, StoreError> {
        let select = "SELECT v.key_id, v.version, v.device_key_id FROM wrapping_keys k
                      JOIN wrapping_key_versions v ON v.key_id = k.id AND v.version = k.version
                      WHERE k.region = $1 AND k.alias = $2";
        tx.first(select, &[&region, &alias], |row| Self::read(tx, row))
    }

    fn read(tx: &Tx<'_>, row: &Row<'_>) -> Result<Self, StoreError> {
        Ok(Self {
            key_id: row.get("key_id")?,
            version: row.get("version")?,
            held: WrappingKey::load(tx, row.parse("device_key_id")?)?,
        })
    }

    fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        self.held.key.activate(tx)?;
        let insert = "INSERT INTO wrapping_key_versions (key_id, version, device_key_id) VALUES ($1, $2, $3)";
        tx.execute(insert, &[&self.key_id, &self.version, &self.held.key.id.to_string()]).map(drop)
    }
}

impl WrappedKey {
    pub fn insert(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let insert =
            "INSERT INTO data_keys (id, key_id, key_version, wrapped) VALUES ($1, $2, $3, $4)";
        tx.execute(insert, &[&self.id, &self.wrapper.key_id, &self.wrapper.version, &self.wrapped])
            .map(drop)
    }

    pub fn load(tx: &Tx<'_>, id: &str) -> Result<Self, StoreError> {
        let select = "SELECT d.wrapped, v.key_id, v.version, v.device_key_id FROM data_keys d
                      JOIN wrapping_key_versions v ON v.key_id = d.key_id AND v.version = d.key_version
                      WHERE d.id = $1";
        let key = tx.first(select, &[&id], |row| {
            Ok(Self {
                id: id.to_owned(),
                wrapper: KeyVersion::read(tx, row)?,
                wrapped: row.get("wrapped")?,
            })
        });
        key?.ok_or_else(|| StoreError::corrupt(format!("data key {id} has no record")))
    }

    pub fn delete(tx: &Tx<'_>, id: &str) -> Result<(), StoreError> {
        tx.execute("DELETE FROM data_keys WHERE id = $1", &[&id]).map(drop)
    }
}
