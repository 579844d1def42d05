//! Results of reads, kept until anything at all is committed. Nothing else ever invalidates them.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use super::{Store, StoreError, Tx};
use crate::sync::lock;

const CAPACITY_BYTES: usize = 8 << 20;
/// About what an entry's small parts take.
const ENTRY_BYTES: usize = 2048;

/// Holds only what the database does, so no secret in clear.
pub struct Cache<K, V> {
    /// The size of a value's large parts.
    weigh: fn(&V) -> usize,
    entries: Mutex<Entries<K, V>>,
}

struct Entries<K, V> {
    generation: u64,
    bytes: usize,
    values: HashMap<K, Arc<V>>,
}

impl<K, V> Cache<K, V> {
    pub fn new(weigh: fn(&V) -> usize) -> Self {
        Self { weigh, entries: Mutex::new(Entries::empty(0)) }
    }
}

impl<K, V> Entries<K, V> {
    fn empty(generation: u64) -> Self {
        Self { generation, bytes: 0, values: HashMap::new() }
    }
}

impl Store {
    /// As [`Store::look_up`]. The result must depend on nothing but the key and the database.
    pub async fn cached<K, V, E>(
        &self,
        cache: &Cache<K, V>,
        key: K,
        work: impl FnOnce(&Tx<'_>, &K) -> Result<V, E> + Send + 'static,
    ) -> Result<Arc<V>, E>
    where
        K: Eq + Hash + Send + 'static,
        V: Send + Sync + 'static,
        E: From<StoreError> + Send + 'static,
    {
        // Taken before the snapshot, so that no result is filed under a later generation than its own.
        let generation = self.generation().await?;
        {
            let entries = lock(&cache.entries);
            if let Some(value) =
                entries.values.get(&key).filter(|_| generation == Some(entries.generation))
            {
                return Ok(value.clone());
            }
        }
        let (value, key) =
            self.look_up(move |tx| work(tx, &key).map(|value| (Arc::new(value), key))).await?;
        let bytes = ENTRY_BYTES + (cache.weigh)(&value);
        if let Some(generation) = generation.filter(|_| bytes < CAPACITY_BYTES / 16) {
            let mut entries = lock(&cache.entries);
            if generation != entries.generation {
                *entries = Entries::empty(generation);
            }
            // Once it is full it keeps what it has, since starting again would cost more than it saves.
            if entries.bytes + bytes <= CAPACITY_BYTES
                && entries.values.insert(key, value.clone()).is_none()
            {
                entries.bytes += bytes;
            }
        }
        Ok(value)
    }
}
