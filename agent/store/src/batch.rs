//! Keeps work on an unbounded number of rows from holding the writer for long.

use std::time::{Duration, Instant};

const TIME_LIMIT: Duration = Duration::from_millis(20);
/// So that small things are finished in one transaction, even on a slow machine.
const FEW_STEPS: usize = 8;
const TIME_LIMIT_OF_FEW: Duration = Duration::from_millis(100);

/// One transaction's share of the work.
pub struct Batch {
    started: Instant,
    steps: usize,
}

impl Batch {
    /// The limit of a statement that reads or changes many rows at once.
    pub const ROWS: u32 = 200;

    pub fn start() -> Self {
        Self { started: Instant::now(), steps: 0 }
    }

    /// Counts one more step, if there is time for it.
    pub fn admits_step(&mut self) -> bool {
        self.steps += 1;
        let limit = if self.steps <= FEW_STEPS { TIME_LIMIT_OF_FEW } else { TIME_LIMIT };
        self.steps == 1 || self.started.elapsed() < limit
    }

    /// Does `step` to as many of a query's [`Batch::ROWS`] rows as there is time for.
    /// True if that was all of them, and the query would have had no more.
    pub fn each<T, E>(rows: Vec<T>, mut step: impl FnMut(T) -> Result<(), E>) -> Result<bool, E> {
        let (mut batch, is_last) = (Self::start(), rows.len() < Self::ROWS as usize);
        for row in rows {
            if !batch.admits_step() {
                return Ok(false);
            }
            step(row)?;
        }
        Ok(is_last)
    }
}
