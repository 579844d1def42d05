//! Which of the agents that share a database runs the scheduled jobs.
//!
//! This only spares double work. What must never happen twice is decided in a transaction.

use std::sync::Arc;

use keyward_base::text::printable;
use keyward_store::{Lease, Store};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Jobs;

#[derive(Clone)]
pub struct Leadership(Arc<Mutex<CancellationToken>>);

impl Default for Leadership {
    fn default() -> Self {
        let none = CancellationToken::new();
        none.cancel();
        Self(Arc::new(none.into()))
    }
}

impl Leadership {
    /// Cancelled when this agent stops, or stops leading. If it does not lead, it is so already.
    pub fn term(&self) -> CancellationToken {
        self.0.lock().clone()
    }

    pub fn is_leading(&self) -> bool {
        !self.0.lock().is_cancelled()
    }

    /// Returns after the first try, so that an agent that is alone leads from the start.
    pub async fn contend(&self, store: &Store, jobs: &Jobs) {
        let Some(shared) = store.shared().cloned() else {
            *self.0.lock() = jobs.stop.clone();
            return;
        };
        let (leadership, stop) = (self.clone(), jobs.stop.clone());
        let mut failure = self.renew(&shared.lease, &stop, None).await;
        jobs.tasks.spawn(async move {
            while stop.run_until_cancelled(tokio::time::sleep(Lease::RENEWAL_PAUSE)).await.is_some()
            {
                failure = leadership.renew(&shared.lease, &stop, failure).await;
            }
        });
    }

    /// Returns why it failed, so that each cause is logged once.
    async fn renew(
        &self,
        lease: &Lease,
        stop: &CancellationToken,
        last_failure: Option<String>,
    ) -> Option<String> {
        let outcome = lease.renew().await.map_err(|error| printable(&error.to_string()));
        match (&outcome, last_failure) {
            (Err(failure), last) if last.as_ref() != Some(failure) => tracing::error!("{failure}"),
            (Ok(_), Some(_)) => tracing::info!("the database is back"),
            _ => {}
        }
        let mut term = self.0.lock();
        match (outcome == Ok(true), term.is_cancelled()) {
            (true, true) if !stop.is_cancelled() => {
                tracing::info!("this agent runs the scheduled jobs");
                *term = stop.child_token();
            }
            (false, false) => {
                tracing::info!("this agent no longer runs the scheduled jobs");
                term.cancel();
            }
            _ => {}
        }
        outcome.err()
    }
}
