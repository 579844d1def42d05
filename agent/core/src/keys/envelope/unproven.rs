//! Unwrapping for a caller who has proved nothing yet.
//!
//! Checking a signature takes the access key's secret, and the key's id is no secret. So that wrong
//! signatures cannot keep the device busy, a data key is kept for a moment after one. It is used
//! only to refuse: a right signature still goes to the device, and no flood can lock its owner out.

use std::time::{Duration, Instant};

use keyward_base::rate_limit::RateLimit;
use keyward_base::sync::{KeyedLocks, WaitQueue};
use keyward_device::{DataKey, DeviceError};
use parking_lot::Mutex;

use super::cache::KeyCache;
use super::{CacheSettings, Envelope, WrappedKey};
use crate::keys::KeyError;

const KEPT: CacheSettings = CacheSettings { capacity: 10_000, lifetime: Duration::from_secs(10) };
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Unproven {
    /// Or else a burst of requests would all reach the device before the first had failed.
    one_at_a_time: KeyedLocks,
    waiting: WaitQueue<1024>,
    failed_checks: Mutex<KeyCache<DataKey>>,
    /// The data keys that the device has failed to unwrap, with its answer.
    failed_unwraps: Mutex<KeyCache<DeviceError>>,
    retries: RateLimit,
}

impl Default for Unproven {
    fn default() -> Self {
        Self {
            one_at_a_time: KeyedLocks::default(),
            waiting: WaitQueue::default(),
            failed_checks: Mutex::new(KeyCache::new(KEPT)),
            failed_unwraps: Mutex::new(KeyCache::new(KEPT)),
            retries: RateLimit::new(50, Duration::from_millis(200)),
        }
    }
}

impl Unproven {
    pub fn clear(&self) {
        self.failed_checks.lock().clear();
    }

    pub fn expire(&self, now: Instant) {
        self.failed_checks.lock().evict(now);
    }
}

impl Envelope {
    /// Unwraps `stored` and has `check` test the caller's proof with it.
    pub async fn check_with<E: From<KeyError>>(
        &self,
        stored: &WrappedKey,
        check: impl Fn(&DataKey) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some(key) = self.cached(stored)? {
            return check(&key);
        }
        let (unproven, id) = (&self.unproven, stored.id.as_str());
        let is_proven = || {
            let kept = unproven.failed_checks.lock().get(id, Instant::now());
            kept.map_or(Ok(false), |key| check(&key).map(|()| true))
        };
        // A caller who has shown a right signature need not wait behind the others.
        let _turn = if is_proven()? {
            None
        } else {
            let turn = unproven.waiting.wait(PATIENCE, unproven.one_at_a_time.lock(id)).await;
            let turn = turn.ok_or(KeyError::Device(DeviceError::Busy))?;
            (!is_proven()?).then_some(turn)
        };

        let failure = unproven.failed_unwraps.lock().get(id, Instant::now());
        if let Some(failure) = failure.filter(|_| !unproven.retries.admit(Instant::now())) {
            return Err(KeyError::Device(failure).into());
        }
        let key = self.unwrap(stored).await.inspect_err(|error| {
            if let KeyError::Device(failure) = error {
                unproven.failed_unwraps.lock().insert(id, failure.clone(), Instant::now());
            }
        })?;
        unproven.failed_unwraps.lock().remove(id);
        check(&key).inspect_err(|_| {
            unproven.failed_checks.lock().insert(id, key.clone(), Instant::now());
        })
    }
}
