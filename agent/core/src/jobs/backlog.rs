//! Finishes, in short transactions, what is too large for one.
//!
//! The operation itself only leaves a mark, which hides the thing at once. Since the mark is in
//! the database, the work goes on after a restart, or on another agent.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};

use crate::{Core, Error};

/// Lets other writes have their turn, those of other agents too.
const PAUSE: Duration = Duration::from_millis(5);
/// How long a request works on its own backlog before it leaves the rest to the job.
const REQUEST_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    /// Gives a row if there is work. `$1` is the confirmed time.
    pub pending: &'static str,
    /// Does one batch of it. It is given the confirmed time.
    pub step: fn(&Tx<'_>, Timestamp) -> Result<(), StoreError>,
}

impl Core {
    /// Gives each a batch in turn, until none has work or `goes_on` says no.
    pub(crate) async fn work_off(
        &self,
        backlogs: &[Backlog],
        goes_on: impl Fn() -> bool,
    ) -> Result<(), Error> {
        let (mut open, mut outcome) = (Vec::from_iter(backlogs), Ok(()));
        while !open.is_empty() && goes_on() {
            for backlog in std::mem::take(&mut open) {
                match self.run_batch(backlog).await {
                    Ok(had_work) => open.extend(had_work.then_some(backlog)),
                    Err(error) => outcome = Err(error.into()),
                }
            }
        }
        outcome
    }

    /// After the change that made the backlog, so that a small one is gone before the reply.
    pub(crate) async fn work_off_briefly(&self, backlog: Backlog) {
        let started = Instant::now();
        if let Err(error) = self.work_off(&[backlog], || started.elapsed() < REQUEST_PATIENCE).await
        {
            tracing::debug!("the rest of a deletion is left to the job: {}", error.reason());
        }
    }

    async fn run_batch(&self, backlog: &Backlog) -> Result<bool, StoreError> {
        let (Backlog { pending, step }, now) = (*backlog, self.confirmed_time());
        let has_work = self.store.read(move |tx| tx.exists(pending, &[&now])).await?;
        if has_work {
            self.store.write(move |tx| step(tx, now)).await?;
            tokio::time::sleep(PAUSE).await;
        }
        Ok(has_work)
    }
}
