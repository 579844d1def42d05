//! Unwrapped data keys, kept for a bounded time and in a bounded number.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub struct CacheSettings {
    pub capacity: usize,
    /// Zero turns the cache off, so that every read goes to the device.
    pub lifetime: Duration,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self { capacity: 10_000, lifetime: Duration::from_secs(300) }
    }
}

/// Use does not extend an entry's life, so the oldest is always the first to go.
pub struct KeyCache<V> {
    settings: CacheSettings,
    keys: HashMap<String, V>,
    by_age: VecDeque<(Instant, String)>,
}

impl<V: Clone> KeyCache<V> {
    pub fn new(settings: CacheSettings) -> Self {
        Self { settings, keys: HashMap::new(), by_age: VecDeque::new() }
    }

    pub fn get(&mut self, id: &str, now: Instant) -> Option<V> {
        self.evict(now);
        self.keys.get(id).cloned()
    }

    pub fn insert(&mut self, id: &str, key: V, now: Instant) {
        if self.keys.insert(id.to_owned(), key).is_none() {
            self.by_age.push_back((now, id.to_owned()));
        }
        self.evict(now);
    }

    pub fn remove(&mut self, id: &str) {
        if self.keys.remove(id).is_some() {
            self.by_age.retain(|(_, other)| other != id);
        }
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.settings);
    }

    /// Wipes the keys that are too old or too many.
    pub fn evict(&mut self, now: Instant) {
        while let Some((added, id)) = self.by_age.front()
            && (self.by_age.len() > self.settings.capacity
                || now.duration_since(*added) >= self.settings.lifetime)
        {
            self.keys.remove(id);
            self.by_age.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use keyward_base::secret::SecretBytes;
    use keyward_device::DataKey;

    use super::*;

    fn filled(capacity: usize, seconds: u64, now: Instant) -> KeyCache<DataKey> {
        let mut cache =
            KeyCache::new(CacheSettings { capacity, lifetime: Duration::from_secs(seconds) });
        ["a", "b", "c"]
            .iter()
            .for_each(|id| cache.insert(id, DataKey(SecretBytes::random(32)), now));
        cache
    }

    #[test]
    fn entries_leave_by_number_and_by_age() {
        let now = Instant::now();
        let mut cache = filled(2, 10, now);
        assert!(cache.get("a", now).is_none());
        assert!(cache.get("b", now + Duration::from_secs(9)).is_some());
        assert!(cache.get("b", now + Duration::from_secs(10)).is_none());
        assert!(cache.keys.is_empty());
    }

    #[test]
    fn a_lifetime_of_zero_keeps_nothing() {
        assert!(filled(10, 0, Instant::now()).keys.is_empty());
    }
}
