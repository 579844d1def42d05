//! Locks shared by the other modules.

use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use tokio::sync::Semaphore;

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

/// Bounds a queue. Connections do not, since a request outlives a connection that had to make room.
pub struct WaitQueue<const LENGTH: usize>(Semaphore);

impl<const LENGTH: usize> Default for WaitQueue<LENGTH> {
    fn default() -> Self {
        Self(Semaphore::new(LENGTH))
    }
}

impl<const LENGTH: usize> WaitQueue<LENGTH> {
    /// `None` after `patience`, or at once if the queue is full.
    pub async fn wait<T>(&self, patience: Duration, turn: impl Future<Output = T>) -> Option<T> {
        let _waiting = self.0.try_acquire().ok()?;
        tokio::time::timeout(patience, turn).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_full_room_refuses_until_someone_leaves() {
        let (room, patience) = (WaitQueue::<1>::default(), Duration::from_secs(600));
        let mut seated = Box::pin(room.wait(patience, pending::<()>()));
        assert_eq!(seated.as_mut().now_or_never(), None);
        assert_eq!(room.wait(patience, ready(7)).await, None);
        drop(seated);
        assert_eq!(room.wait(patience, ready(7)).await, Some(7));
    }
}
