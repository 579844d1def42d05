//! A listener's places for connections. When all are taken, one that is only waiting makes room.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::auth::Origin;

/// The time that a connection has to be heard, however fast others arrive.
const GRACE: Duration = Duration::from_millis(100);
/// A newcomer that proves to be a known caller soon stops being the one to go.
const RECONSIDER_AFTER: Duration = Duration::from_millis(2);

pub struct Places {
    limit: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    admitted: u64,
    occupants: HashMap<u64, Arc<Occupant>>,
    by_source: HashMap<Source, usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    User(u32),
    Host(IpAddr),
    Agent,
}

struct Occupant {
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
pub struct Place {
    places: Arc<Places>,
    number: u64,
    occupant: Arc<Occupant>,
}

/// Runs the connection that holds a [`Place`].
pub struct Tenancy(Arc<Occupant>);

impl Places {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, table: Mutex::default() })
    }

    /// `None` if the agent is at work on every connection.
    pub async fn take(self: &Arc<Self>, origin: &Origin) -> Option<Place> {
        let mut table = loop {
            {
                let mut table = self.table.lock();
                if table.occupants.len() < self.limit {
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
        let (number, occupant) = (
            table.admitted,
            Arc::new(Occupant {
                source,
                admitted_at: Instant::now(),
                evicted: CancellationToken::new(),
                activity,
            }),
        );
        table.admitted += 1;
        table.occupants.insert(number, occupant.clone());
        *table.by_source.entry(source).or_default() += 1;
        Some(Place { places: self.clone(), number, occupant })
    }
}

impl Table {
    /// Of the source with the most connections, the oldest. Anonymous requests do not keep one young.
    ///
    /// A known caller's counts as younger, but not for ever, or newcomers would evict each other.
    fn most_expendable(&self) -> Option<(u64, bool)> {
        const KNOWN_CALLERS_ADVANTAGE: u32 = 10;
        let now = Instant::now();
        let ranked = self.occupants.iter().filter_map(|(number, occupant)| {
            let Activity { has_known_caller, has_had_grace, waiting_since } =
                *occupant.activity.lock();
            let waited = now - waiting_since?;
            let age = if has_known_caller {
                waited / KNOWN_CALLERS_ADVANTAGE
            } else {
                now - occupant.admitted_at
            };
            Some((self.by_source.get(&occupant.source), age, *number, has_had_grace))
        });
        ranked.max().map(|(.., number, has_had_grace)| (number, has_had_grace))
    }

    fn remove(&mut self, number: u64) -> Option<Arc<Occupant>> {
        let occupant = self.occupants.remove(&number)?;
        if let Some(count @ 2..) = self.by_source.remove(&occupant.source) {
            self.by_source.insert(occupant.source, count - 1);
        }
        Some(occupant)
    }
}

impl Place {
    pub fn source(&self) -> Source {
        self.occupant.source
    }

    pub fn tenancy(&self) -> Tenancy {
        Tenancy(self.occupant.clone())
    }

    pub fn note_known_caller(&self) {
        self.occupant.activity.lock().has_known_caller = true;
    }

    pub fn begin_work(&self) {
        self.occupant.activity.lock().waiting_since = None;
    }

    pub fn end_work(&self) {
        self.occupant.activity.lock().waiting_since = Some(Instant::now());
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.places.table.lock().remove(self.number);
    }
}

impl Tenancy {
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
        let places = Places::new(1);
        let first = places.take(&Origin::Agent).await.expect("a free place");
        assert!(tokio::time::timeout(2 * GRACE, places.take(&Origin::Agent)).await.is_err());

        let silent = first.tenancy().run_until_evicted(pending());
        let ((), second) = tokio::join!(silent, places.take(&Origin::Agent));
        assert!(second.is_some());
    }

    #[tokio::test]
    async fn a_request_that_outlives_its_connection_does_not_hold_up_newcomers() {
        let places = Places::new(1);
        let first = places.take(&Origin::Agent).await.expect("a free place");
        first.tenancy().run_until_evicted(ready(())).await;
        let second = tokio::time::timeout(Duration::from_secs(60), places.take(&Origin::Agent));
        assert!(matches!(second.await, Ok(Some(_))));
    }
}
