//! Limits a listener's connections. At the limit, an idle one is closed to make room.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyward_core::identity::Origin;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// The time that a connection has to be heard, however fast others arrive.
const GRACE: Duration = Duration::from_millis(100);
/// A newcomer that proves to be a known caller soon stops being the one to go.
const RECONSIDER_AFTER: Duration = Duration::from_millis(2);

pub struct ConnectionLimit {
    limit: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    admitted: u64,
    connections: HashMap<u64, Arc<Connection>>,
    by_source: HashMap<Source, usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    User(u32),
    Host(IpAddr),
    Agent,
}

struct Connection {
    source: Source,
    admitted_at: Instant,
    evicted: CancellationToken,
    activity: Mutex<Activity>,
}

#[derive(Clone, Copy)]
struct Activity {
    has_known_caller: bool,
    has_had_grace: bool,
    /// `None` while the agent works on a request, when the connection is never closed.
    waiting_since: Option<Instant>,
}

/// Given back when dropped.
pub struct Slot {
    slots: Arc<ConnectionLimit>,
    number: u64,
    state: Arc<Connection>,
}

/// Runs the connection that holds a [`Slot`].
pub struct Evictable(Arc<Connection>);

impl ConnectionLimit {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, table: Mutex::default() })
    }

    /// `None` if the agent is at work on every connection.
    pub async fn take(self: &Arc<Self>, origin: &Origin) -> Option<Slot> {
        let mut table = loop {
            {
                let mut table = self.table.lock();
                if table.connections.len() < self.limit {
                    break table;
                }
                let (number, has_had_grace) = table.most_expendable()?;
                if has_had_grace {
                    table.remove(number)?.evicted.cancel();
                    break table;
                }
            }
            tokio::time::sleep(RECONSIDER_AFTER).await;
        };
        let source = match origin {
            Origin::Socket(peer) => Source::User(peer.uid),
            Origin::Tcp { address, .. } => Source::Host(address.ip()),
            Origin::Agent => Source::Agent,
        };
        let activity = Mutex::new(Activity {
            has_known_caller: false,
            has_had_grace: false,
            waiting_since: Some(Instant::now()),
        });
        let (number, state) = (
            table.admitted,
            Arc::new(Connection {
                source,
                admitted_at: Instant::now(),
                evicted: CancellationToken::new(),
                activity,
            }),
        );
        table.admitted += 1;
        table.connections.insert(number, state.clone());
        *table.by_source.entry(source).or_default() += 1;
        Some(Slot { slots: self.clone(), number, state })
    }
}

impl Table {
    /// Of the source with the most connections, the oldest. Anonymous requests do not keep one young.
    ///
    /// A known caller's counts as younger, but not for ever, or newcomers would evict each other.
    fn most_expendable(&self) -> Option<(u64, bool)> {
        const KNOWN_CALLERS_ADVANTAGE: u32 = 10;
        let now = Instant::now();
        let ranked = self.connections.iter().filter_map(|(number, state)| {
            let Activity { has_known_caller, has_had_grace, waiting_since } =
                *state.activity.lock();
            let waited = now - waiting_since?;
            let age = if has_known_caller {
                waited / KNOWN_CALLERS_ADVANTAGE
            } else {
                now - state.admitted_at
            };
            Some((self.by_source.get(&state.source), age, *number, has_had_grace))
        });
        ranked.max().map(|(.., number, has_had_grace)| (number, has_had_grace))
    }

    fn remove(&mut self, number: u64) -> Option<Arc<Connection>> {
        let state = self.connections.remove(&number)?;
        if let Some(count @ 2..) = self.by_source.remove(&state.source) {
            self.by_source.insert(state.source, count - 1);
        }
        Some(state)
    }
}

impl Slot {
    pub fn source(&self) -> Source {
        self.state.source
    }

    pub fn evictable(&self) -> Evictable {
        Evictable(self.state.clone())
    }

    pub fn note_known_caller(&self) {
        self.state.activity.lock().has_known_caller = true;
    }

    pub fn begin_work(&self) {
        self.state.activity.lock().waiting_since = None;
    }

    pub fn end_work(&self) {
        self.state.activity.lock().waiting_since = Some(Instant::now());
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.table.lock().remove(self.number);
    }
}

impl Evictable {
    /// The grace ends here, right after a turn of the connection, and not by the clock alone: a
    /// busy agent can take longer than that to read a request that came at once.
    pub async fn run_until_evicted(self, mut connection: impl Future<Output = ()> + Unpin) {
        let is_open = tokio::time::timeout(GRACE, &mut connection).await.is_err();
        self.0.activity.lock().has_had_grace = true;
        if is_open {
            self.0.evicted.run_until_cancelled(connection).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test]
    async fn a_connection_keeps_its_place_until_it_has_had_a_turn() {
        let slots = ConnectionLimit::new(1);
        let first = slots.take(&Origin::Agent).await.expect("a free slot");
        assert!(tokio::time::timeout(2 * GRACE, slots.take(&Origin::Agent)).await.is_err());

        let silent = first.evictable().run_until_evicted(pending());
        let ((), second) = tokio::join!(silent, slots.take(&Origin::Agent));
        assert!(second.is_some());
    }

    #[tokio::test]
    async fn a_request_that_outlives_its_connection_does_not_hold_up_newcomers() {
        let slots = ConnectionLimit::new(1);
        let first = slots.take(&Origin::Agent).await.expect("a free slot");
        first.evictable().run_until_evicted(ready(())).await;
        let second = tokio::time::timeout(Duration::from_secs(60), slots.take(&Origin::Agent));
        assert!(matches!(second.await, Ok(Some(_))));
    }
}
