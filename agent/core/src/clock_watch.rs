//! The time that destruction goes by.
//!
//! When the clock gains more than the agent's running time explains, during a stop or at any other
//! time, the gain is left out until the agent has run for another day. If the clock comes back
//! first, the gain is forgotten.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock::{self, SharedClock};
use keyward_store::{Json, Store, StoreError, Tx};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::audit::checkpoints;

const WAIT: SignedDuration = SignedDuration::from_hours(24);
/// For a restart or a correction. The shortest time that anything is kept for is a day.
const TOLERANCE: SignedDuration = SignedDuration::from_hours(1);
/// The agent looks every second, so a longer gap means that it was not running.
const LONGEST_STEP: Duration = Duration::from_secs(300);
const SAVE_INTERVAL: Duration = Duration::from_secs(300);
const MAX_JUMPS: usize = 64;

pub(crate) struct ClockWatch {
    clock: SharedClock,
    state: Mutex<State>,
}

struct State {
    history: History,
    read_at: Instant,
    /// When it was last saved, and the doubt that there was then.
    saved: Option<(Instant, SignedDuration)>,
}

#[derive(Clone)]
struct History {
    reading: Timestamp,
    /// Oldest first.
    jumps: Vec<Jump>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Jump {
    gain: SignedDuration,
    /// The running time after which it is believed.
    wait: SignedDuration,
}

/// How far the clock is ahead of what is believed, and how long the agent must still run.
pub(crate) struct Doubt {
    pub gain: SignedDuration,
    pub wait: SignedDuration,
}

impl History {
    fn observe(&mut self, reading: Timestamp, ran: SignedDuration) {
        self.jumps.iter_mut().for_each(|jump| jump.wait -= ran);
        self.jumps.retain(|jump| jump.wait.is_positive());
        let mut gain = reading.duration_since(self.reading) - ran;
        self.reading = reading;
        while gain.is_negative()
            && let Some(newest) = self.jumps.pop()
        {
            gain += newest.gain;
            self.jumps.extend(gain.is_positive().then_some(Jump { gain, ..newest }));
            if !gain.is_negative() {
                return;
            }
        }
        let is_full = self.jumps.len() >= MAX_JUMPS;
        match self.jumps.last_mut() {
            _ if !gain.is_positive() => {}
            // Small gains are added up, so that a clock which races is noticed too.
            Some(newest) if gain < TOLERANCE && newest.wait > WAIT - TOLERANCE => {
                newest.gain += gain
            }
            Some(newest) if is_full => *newest = Jump { gain: newest.gain + gain, wait: WAIT },
            _ => self.jumps.push(Jump { gain, wait: WAIT }),
        }
    }

    fn doubt(&self) -> SignedDuration {
        Some(self.jumps.iter().map(|jump| jump.gain).sum())
            .filter(|gain| *gain > TOLERANCE)
            .unwrap_or_default()
    }

    /// The running time until what remains is within the tolerance.
    fn wait(&self) -> SignedDuration {
        let mut later = SignedDuration::ZERO;
        let decisive = self.jumps.iter().rev().find(|jump| {
            later += jump.gain;
            later > TOLERANCE
        });
        decisive.map_or(SignedDuration::ZERO, |jump| jump.wait)
    }

    /// An agent that has none of its own goes on from another's, or from the audit log's.
    fn load(tx: &Tx<'_>) -> Result<Option<Self>, StoreError> {
        let select =
            "SELECT read_at, jumps FROM clock_readings ORDER BY agent <> $1, read_at DESC LIMIT 1";
        let stored = tx.first(select, &[&tx.agent()], |row| {
            Ok(Self { reading: row.get("read_at")?, jumps: row.get::<Json<_>>("jumps")?.0 })
        })?;
        match stored {
            None => {
                Ok(checkpoints::last_signed_at(tx)?
                    .map(|reading| Self { reading, jumps: Vec::new() }))
            }
            stored => Ok(stored),
        }
    }

    fn save(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        let upsert =
            "INSERT INTO clock_readings (id, agent, read_at, jumps) VALUES ($4, $1, $2, $3)
            ON CONFLICT (agent) DO UPDATE SET read_at = $2, jumps = $3";
        tx.execute(
            upsert,
            &[&tx.agent(), &self.reading, &Json(&self.jumps), &keyward_base::random::uuid()],
        )
        .map(drop)
    }
}

/// [`ClockWatch::confirmed_time`] for code that has only a transaction. A new doubt is stored within
/// a second.
pub(crate) fn confirmed_as_stored(tx: &Tx<'_>, now: Timestamp) -> Result<Timestamp, StoreError> {
    Ok(History::load(tx)?.map_or(now, |history| clock::add(now, -history.doubt())))
}

impl ClockWatch {
    pub async fn open(store: &Store, clock: SharedClock) -> Result<Self, StoreError> {
        let first = History { reading: clock.system_time(), jumps: Vec::new() };
        let history = store.read(History::load).await?.unwrap_or(first);
        let state = State { history, read_at: clock.monotonic(), saved: None };
        let watch = Self { state: state.into(), clock };
        // Before a checkpoint can be signed at a wrong time. A full disk must not stop the start.
        if let Err(error) = watch.save(store).await {
            tracing::warn!(%error, "cannot record the clock's reading");
        }
        Ok(watch)
    }

    /// The clock's time, without the gains that are not believed yet.
    pub fn confirmed_time(&self) -> Timestamp {
        let offset = self.clock.offset();
        self.observe(|history| clock::add(history.reading, offset - history.doubt()))
    }

    pub fn doubt(&self) -> Option<Doubt> {
        Some(self.observe(|history| Doubt { gain: history.doubt(), wait: history.wait() }))
            .filter(|doubt| !doubt.gain.is_zero())
    }

    pub async fn save_if_due(&self, store: &Store) -> Result<(), StoreError> {
        let (doubt, saved) = (self.observe(History::doubt), self.state.lock().saved);
        let is_current = |(time, earlier): (Instant, SignedDuration)| {
            self.clock.monotonic().duration_since(time) < SAVE_INTERVAL
                && (doubt - earlier).abs() < TOLERANCE
        };
        if saved.is_some_and(is_current) { Ok(()) } else { self.save(store).await }
    }

    pub async fn save(&self, store: &Store) -> Result<(), StoreError> {
        let history = self.observe(History::clone);
        let saved = (self.clock.monotonic(), history.doubt());
        store.write(move |tx| history.save(tx)).await?;
        self.state.lock().saved = Some(saved);
        Ok(())
    }

    fn observe<T>(&self, read: impl FnOnce(&History) -> T) -> T {
        let mut state = self.state.lock();
        let now = self.clock.monotonic();
        let ran = now.duration_since(std::mem::replace(&mut state.read_at, now)).min(LONGEST_STEP);
        state.history.observe(self.clock.system_time(), ran.try_into().unwrap_or_default());
        read(&state.history)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step is the hours that the clock moves, and the hours that the agent runs meanwhile.
    fn doubt_after(steps: &[(f64, f64)]) -> i64 {
        let hours = |count: f64| SignedDuration::from_secs_f64(count * 3600.0);
        let mut history = History { reading: Timestamp::UNIX_EPOCH, jumps: Vec::new() };
        for (moved, ran) in steps {
            history.observe(clock::add(history.reading, hours(*moved)), hours(*ran));
            assert!(history.jumps.len() <= MAX_JUMPS);
        }
        history.doubt().as_hours()
    }

    #[test]
    fn a_gain_is_believed_after_a_day_of_running() {
        assert_eq!(doubt_after(&[(100.0, 100.0), (0.5, 0.0)]), 0);
        assert_eq!(doubt_after(&[(9000.0, 0.0), (23.9, 23.9)]), 9000);
        assert_eq!(doubt_after(&[(9000.0, 0.0), (24.0, 24.0)]), 0);
    }

    #[test]
    fn each_gain_has_its_own_day() {
        assert_eq!(doubt_after(&[(16.0, 0.0), (20.0, 20.0), (9000.0, 0.0), (5.0, 5.0)]), 9000);
        assert_eq!(doubt_after(&[(2.0, 0.0); 200]), 400);
    }

    #[test]
    fn a_clock_that_comes_back_is_believed_at_once_and_one_that_was_behind_is_not() {
        assert_eq!(doubt_after(&[(9000.0, 0.0), (1.0, 1.0), (-9000.0, 0.0)]), 0);
        assert_eq!(doubt_after(&[(9000.0, 0.0), (-8000.0, 0.0)]), 1000);
        assert_eq!(doubt_after(&[(-9000.0, 0.0), (1.0, 1.0), (9000.0, 0.0)]), 9000);
    }

    #[test]
    fn a_clock_that_races_is_noticed() {
        assert_eq!(doubt_after(&[(0.5, 0.0); 100]), 50);
    }
}
