//! Limits what one caller has under way, so that a flood leaves room in the queues for others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use keyward_core::Error;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const RUNNING: usize = 64;
const PATIENCE: Duration = Duration::from_secs(10);

pub struct ConcurrencyLimit {
    /// For one caller, running and waiting together.
    limit: usize,
    by_caller: Mutex<HashMap<String, (usize, Arc<Semaphore>)>>,
}

pub struct Admitted<'a> {
    limit: &'a ConcurrencyLimit,
    caller: String,
    running: Option<OwnedSemaphorePermit>,
}

impl ConcurrencyLimit {
    /// No caller's requests can hold more than half of a listener's connections.
    pub fn new(connections: usize) -> Self {
        Self { limit: connections.div_ceil(2), by_caller: Mutex::default() }
    }

    pub async fn admit(&self, caller: &str) -> Result<Admitted<'_>, Error> {
        let too_many = || Error::throttled("this caller has too many requests under way");
        let (count, running) = {
            let mut all = self.by_caller.lock();
            let entry = all
                .entry(caller.to_owned())
                .or_insert_with(|| (0, Arc::new(Semaphore::new(RUNNING))));
            entry.0 += 1;
            entry.clone()
        };
        let mut admitted = Admitted {
            limit: self,
            caller: caller.to_owned(),
            running: running.clone().try_acquire_owned().ok(),
        };
        if count > self.limit {
            return Err(too_many());
        }
        if admitted.running.is_none() {
            admitted.running = tokio::time::timeout(PATIENCE, running.acquire_owned())
                .await
                .map_err(|_| too_many())?
                .ok();
        }
        Ok(admitted)
    }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        let mut all = self.limit.by_caller.lock();
        match all.get_mut(&self.caller) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(all.remove(&self.caller)),
        }
    }
}
