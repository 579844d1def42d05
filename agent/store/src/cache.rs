//! Results of reads, kept until a commit may have changed them. Nothing else ever invalidates them.
//!
//! On SQLite that is a commit to a table which they were read from, and on PostgreSQL any commit.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;

use super::changes::Tables;
use super::{Driver, Store, StoreError, Tx};

const CAPACITY_BYTES: usize = 8 << 20;
/// About what an entry's small parts take.
const ENTRY_BYTES: usize = 2048;
/// How many values a full cache turns away, for each that it holds, before it starts again.
const REFUSALS_PER_ENTRY: usize = 16;

/// Holds only what the database does, so no secret in clear.
pub struct Cache<K, V> {
    /// The size of a value's large parts.
    weigh: fn(&V) -> usize,
    entries: Mutex<Entries<K, V>>,
}

struct Entries<K, V> {
    generation: u64,
    tables: Tables,
    bytes: usize,
    refusals: usize,
    values: HashMap<K, Arc<V>>,
}

impl<K, V> Cache<K, V> {
    pub fn new(weigh: fn(&V) -> usize) -> Self {
        Self { weigh, entries: Mutex::new(Entries::empty()) }
    }
}

impl<K, V> Entries<K, V> {
    fn empty() -> Self {
        Self { generation: 0, tables: Tables::NONE, bytes: 0, refusals: 0, values: HashMap::new() }
    }

    /// Starting again whenever it is full would cost more than it saves, and never doing so would
    /// leave it with what nobody reads any more.
    fn offer(&mut self, key: K, value: Arc<V>, bytes: usize)
    where
        K: Eq + Hash,
    {
        if self.bytes + bytes > CAPACITY_BYTES {
            self.refusals += 1;
            if self.refusals <= self.values.len() * REFUSALS_PER_ENTRY {
                return;
            }
            *self = Self { generation: self.generation, tables: self.tables, ..Self::empty() };
        }
        if self.values.insert(key, value).is_none() {
            self.bytes += bytes;
        }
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
        let found = self.cached_if(cache, key, |tx, key| work(tx, key).map(Some), |_| true).await?;
        Ok(found.expect("the work gives a value or an error"))
    }

    /// As [`Store::cached`], but only a value that is there, and that `keep` accepts, is kept.
    pub async fn cached_if<K, V, E>(
        &self,
        cache: &Cache<K, V>,
        key: K,
        work: impl FnOnce(&Tx<'_>, &K) -> Result<Option<V>, E> + Send + 'static,
        keep: fn(&V) -> bool,
    ) -> Result<Option<Arc<V>>, E>
    where
        K: Eq + Hash + Send + 'static,
        V: Send + Sync + 'static,
        E: From<StoreError> + Send + 'static,
    {
        // Taken before the snapshot, so that no result is filed under a later generation than its own.
        let generation = match &self.driver {
            Driver::Sqlite(_) => self.writer.commits().finished(),
            Driver::Postgres(shared) => shared.generation().await?,
        };
        let still_holds = |filed, tables| match self.driver {
            Driver::Sqlite(_) => self.writer.commits().are_unchanged_since(filed, tables),
            Driver::Postgres(_) => filed == generation,
        };
        {
            let entries = cache.entries.lock();
            if let Some(value) = entries.values.get(&key)
                && still_holds(entries.generation, entries.tables)
            {
                return Ok(Some(value.clone()));
            }
        }
        let read = move |tx: &Tx<'_>| {
            let (value, tables) = tx.with_tables_read(|| work(tx, &key));
            value.map(|value| value.map(|value| (Arc::new(value), key, tables)))
        };
        let Some((value, key, tables)) = self.look_up(read).await? else { return Ok(None) };
        let bytes = ENTRY_BYTES + (cache.weigh)(&value);
        if keep(&value) && bytes < CAPACITY_BYTES / 16 && still_holds(generation, tables) {
            let mut entries = cache.entries.lock();
            if !still_holds(entries.generation, entries.tables) {
                *entries = Entries::empty();
            }
            (entries.generation, entries.tables) = (generation, entries.tables | tables);
            entries.offer(key, value.clone(), bytes);
        }
        Ok(Some(value))
    }

    /// As [`Store::cached`], for what each write needs first. That it is absent is not kept.
    pub async fn cached_for_writes<K, V>(
        &self,
        cache: &Cache<K, V>,
        key: K,
        find: impl FnOnce(&Tx<'_>, &K) -> Result<Option<V>, StoreError> + Send + 'static,
    ) -> Result<Option<Arc<V>>, StoreError>
    where
        K: Eq + Hash + Send + 'static,
        V: Send + Sync + 'static,
    {
        // On PostgreSQL the write itself would empty the cache.
        if self.shared().is_some() {
            return Ok(self.look_up(move |tx| find(tx, &key)).await?.map(Arc::new));
        }
        self.cached_if(cache, key, find, |_| true).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_makes_room_for_what_is_asked_for_again_and_again() {
        let mut entries = Entries::empty();
        let mut offer = |key| {
            entries.offer(key, Arc::new(()), CAPACITY_BYTES / 2);
            assert!(entries.bytes <= CAPACITY_BYTES);
            entries.values.contains_key(key)
        };
        assert!(offer("old") && offer("older"));
        assert!((0..2 * REFUSALS_PER_ENTRY).all(|_| !offer("new")));
        assert!(offer("new") && offer("newer"));
    }
}
