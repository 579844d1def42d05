//! The pool of connections that read.

use std::sync::Arc;
use std::time::Duration;

use keyward_base::sync::WaitQueue;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::connection::Connection;
use super::integrity::Damage;
use super::work::{Outcome, Work};
use super::{Driver, StoreError, Tx};

const TURN_WAIT: Duration = Duration::from_secs(10);

pub struct Readers {
    driver: Driver,
    damage: Damage,
    idle: Mutex<Vec<Box<dyn Connection>>>,
    turns: Arc<Semaphore>,
    waiting: WaitQueue<1024>,
}

impl Readers {
    pub fn new(driver: Driver, count: usize, damage: Damage) -> Self {
        Self {
            driver,
            damage,
            idle: Mutex::default(),
            turns: Arc::new(Semaphore::new(count)),
            waiting: WaitQueue::default(),
        }
    }

    pub async fn run_in_turn(self: Arc<Self>, work: Work) -> Result<Outcome, StoreError> {
        let turn = self.waiting.wait(TURN_WAIT, self.turns.clone().acquire_owned()).await;
        let turn = turn.and_then(Result::ok).ok_or(StoreError::Busy)?;
        // The turn lasts until the result is taken, so that large ones cannot pile up.
        let reading = tokio::task::spawn_blocking(move || (self.run(work), turn));
        reading.await.map_err(StoreError::failed)?.0
    }

    /// On the caller's thread.
    pub fn run(&self, work: Work) -> Result<Outcome, StoreError> {
        if self.turns.is_closed() {
            return Err(StoreError::Busy);
        }
        let idle = self.idle.lock().pop();
        let connection = idle.map_or_else(|| self.driver.reader(), Ok)?;
        connection.begin_reading()?;
        let outcome = work(&Tx::new(&*connection).reporting_to(&self.damage));
        if connection.roll_back().is_ok() {
            self.idle.lock().push(connection);
        }
        Ok(outcome)
    }

    pub fn close(&self) {
        self.turns.close();
        self.idle.lock().clear();
    }
}
