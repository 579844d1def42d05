//! Locks shared by the other modules.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks even after a panic: every mutex here guards a pool or cache that is valid at each step.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Serialises the work on each key, in fixed space. Unrelated keys sometimes share a turn.
pub struct KeyedLocks {
    locks: [tokio::sync::Mutex<()>; 64],
    hasher: RandomState,
}

impl Default for KeyedLocks {
    fn default() -> Self {
        Self {
            locks: std::array::from_fn(|_| tokio::sync::Mutex::default()),
            hasher: RandomState::new(),
        }
    }
}

impl KeyedLocks {
    pub async fn lock(&self, key: impl Hash) -> tokio::sync::MutexGuard<'_, ()> {
        self.locks[self.hasher.hash_one(key) as usize % self.locks.len()].lock().await
    }
}
