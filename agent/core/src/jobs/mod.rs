//! Work that the agent does on its own.

pub(crate) mod backlog;
pub(crate) mod leadership;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use keyward_base::text::printable;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Pending;

/// How often a request that waits for a job looks, since another agent may be running it.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(100);
const INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// Lets a burst of changes gather for one run.
const PAUSE: Duration = Duration::from_millis(50);

/// The tasks that a shutdown waits for.
#[derive(Clone, Default)]
pub struct Jobs {
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
    /// By name, why each job that is failing does so.
    pub(crate) failures: Arc<Mutex<BTreeMap<&'static str, String>>>,
}

impl Jobs {
    /// Runs `job` every second, and whenever `wake` is notified. A failing job is run less often.
    ///
    /// Each job reads what is due from the database, so nothing is lost with a restart.
    pub fn repeat<S: Send + Sync + 'static>(
        &self,
        name: &'static str,
        state: &Arc<S>,
        wake: Option<&Arc<Notify>>,
        job: impl Fn(&S) -> Pending<'_, ()> + Send + 'static,
    ) {
        let (state, wake, stop) =
            (state.clone(), wake.cloned().unwrap_or_default(), self.stop.clone());
        let failures = self.failures.clone();
        self.tasks.spawn(async move {
            let (mut interval, mut last_failure) = (INTERVAL, None);
            loop {
                let failure = job(&state).await.err().map(|error| printable(error.reason()));
                if let Some(reason) = failure.as_ref().filter(|_| failure != last_failure) {
                    tracing::error!("cannot {name}: {reason}");
                }
                interval =
                    if failure.is_some() { (interval * 2).min(LONGEST_BACKOFF) } else { INTERVAL };
                match failure.clone().filter(|_| last_failure.is_some()) {
                    // One failure alone is often a race that the next run wins.
                    Some(reason) => failures.lock().insert(name, reason),
                    None => failures.lock().remove(name),
                };
                last_failure = failure;
                let next_run = async {
                    tokio::time::sleep(PAUSE).await;
                    let _ = tokio::time::timeout(interval, wake.notified()).await;
                };
                if stop.run_until_cancelled(next_run).await.is_none() {
                    return;
                }
            }
        });
    }
}
