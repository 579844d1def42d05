//! Credentials in memory, with one refresh that all callers share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::log;
use super::session::{Credentials, Requester};

/// SDKs give a metadata service one second. A slower refresh goes on without the caller.
const PATIENCE: Duration = Duration::from_millis(700);
const MAX_BACKOFF_SECONDS: u64 = 60;

pub struct Refresher {
    requester: Arc<Requester>,
    /// Credentials with less time left are replaced.
    margin: Duration,
    state: Mutex<State>,
    refreshing: tokio::sync::Mutex<()>,
}

#[derive(Clone)]
pub struct Held {
    pub credentials: Credentials,
    pub fetched_at: Timestamp,
}

#[derive(Default)]
struct State {
    held: Option<Held>,
    /// Of the request that was last tried.
    fingerprint: String,
    failures: u32,
    error: String,
    not_before: Option<Instant>,
}

impl Refresher {
    pub fn new(requester: Arc<Requester>, margin: Duration) -> Arc<Self> {
        Arc::new(Self {
            requester,
            margin,
            state: Mutex::default(),
            refreshing: Default::default(),
        })
    }

    /// Credentials that have not expired, or else the reason why there are none.
    pub async fn current(self: &Arc<Self>) -> anyhow::Result<Held> {
        if self.is_due(&self.requester.fingerprint()) {
            let refresh = tokio::spawn(self.clone().refresh());
            let _ = tokio::time::timeout(
                if self.valid().is_ok() { PATIENCE } else { Duration::MAX },
                refresh,
            )
            .await;
        }
        self.valid()
    }

    fn valid(&self) -> anyhow::Result<Held> {
        let state = self.state.lock();
        state
            .held
            .clone()
            .filter(|held| !held.credentials.time_left().is_zero())
            .ok_or_else(|| anyhow::anyhow!(state.error.clone()))
    }

    fn is_due(&self, fingerprint: &str) -> bool {
        let state = self.state.lock();
        let is_needed = state.failures > 0
            || state.held.as_ref().is_none_or(|held| held.credentials.time_left() < self.margin);
        state.fingerprint != fingerprint
            || (is_needed && state.not_before.is_none_or(|time| time <= Instant::now()))
    }

    async fn refresh(self: Arc<Self>) {
        let _only_one = self.refreshing.lock().await;
        let fingerprint = self.requester.fingerprint();
        if !self.is_due(&fingerprint) {
            return;
        }
        let outcome = self.requester.create_session().await;
        let mut state = self.state.lock();
        match outcome {
            Ok(credentials) => {
                (state.held, state.failures, state.error) = (
                    Some(Held { credentials, fetched_at: Timestamp::now() }),
                    0,
                    "the credentials have expired".into(),
                )
            }
            Err(error) => {
                (state.failures, state.error) =
                    (state.failures.saturating_add(1), format!("{error:#}"));
                if let Some(held) =
                    state.held.as_ref().filter(|held| !held.credentials.time_left().is_zero())
                {
                    log(&format!(
                        "keeping the credentials that expire at {}: {error:#}",
                        held.credentials.expiration
                    ));
                }
            }
        }
        let pause = Duration::from_secs(
            2_u64.saturating_pow(state.failures.saturating_sub(1)).min(MAX_BACKOFF_SECONDS),
        );
        (state.fingerprint, state.not_before) = (fingerprint, Some(Instant::now() + pause));
    }
}
