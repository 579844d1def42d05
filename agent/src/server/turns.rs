//! Limits what one caller has under way, so that a flood leaves room in the queues for others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::aws::ApiError;

const RUNNING: usize = 64;
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Turns {
    /// For one caller, running and waiting together.
    limit: usize,
    by_caller: Mutex<HashMap<String, (usize, Arc<Semaphore>)>>,
}

pub struct Turn<'a> {
    turns: &'a Turns,
    caller: String,
    running: Option<OwnedSemaphorePermit>,
}

impl Turns {
    /// No caller's requests can hold more than half of a listener's connections.
    pub fn new(connections: usize) -> Self {
        Self { limit: connections.div_ceil(2), by_caller: Mutex::default() }
    }

    pub async fn take(&self, caller: &str) -> Result<Turn<'_>, ApiError> {
        let too_many = || ApiError::throttled("this caller has too many requests under way");
        let (count, running) = {
            let mut all = self.by_caller.lock();
            let entry = all
                .entry(caller.to_owned())
                .or_insert_with(|| (0, Arc::new(Semaphore::new(RUNNING))));
            entry.0 += 1;
            entry.clone()
        };
        let mut turn = Turn {
            turns: self,
            caller: caller.to_owned(),
            running: running.clone().try_acquire_owned().ok(),
        };
        if count > self.limit {
            return Err(too_many());
        }
        if turn.running.is_none() {
            turn.running = tokio::time::timeout(PATIENCE, running.acquire_owned())
                .await
                .map_err(|_| too_many())?
                .ok();
        }
        Ok(turn)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut all = self.turns.by_caller.lock();
        match all.get_mut(&self.caller) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(all.remove(&self.caller)),
        }
    }
}
