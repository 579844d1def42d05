//! The one rate limiter. It runs on the monotonic clock, so a change of the time does not move it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Allows a burst, and then one event in each interval.
pub struct RateLimit {
    interval: Duration,
    burst: u32,
    /// When the events so far will have been earned back.
    paid_off_at: Mutex<Option<Instant>>,
}

impl RateLimit {
    pub const fn new(burst: u32, interval: Duration) -> Self {
        Self { interval, burst, paid_off_at: Mutex::new(None) }
    }

    /// Counts an event, unless it is over the limit.
    pub fn admit(&self, now: Instant) -> bool {
        let mut paid_off_at = self.paid_off_at.lock();
        let has_room = self.is_within_burst(*paid_off_at, now);
        if has_room {
            *paid_off_at = Some(later_of(*paid_off_at, now) + self.interval);
        }
        has_room
    }

    pub fn has_room(&self, now: Instant) -> bool {
        self.is_within_burst(*self.paid_off_at.lock(), now)
    }

    /// Counts an event that has happened, for `cost` if that is longer than the interval.
    pub fn charge(&self, cost: Duration, now: Instant) {
        let mut paid_off_at = self.paid_off_at.lock();
        *paid_off_at = Some(later_of(*paid_off_at, now) + cost.max(self.interval));
    }

    fn is_within_burst(&self, paid_off_at: Option<Instant>, now: Instant) -> bool {
        later_of(paid_off_at, now) + self.interval <= now + self.interval * self.burst
    }
}

fn later_of(time: Option<Instant>, now: Instant) -> Instant {
    time.map_or(now, |time| time.max(now))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_burst_is_followed_by_one_event_in_each_interval() {
        let (limit, start) = (RateLimit::new(3, SECOND), Instant::now());
        let admitted = |seconds| (0..100).filter(|_| limit.admit(start + SECOND * seconds)).count();
        assert_eq!([admitted(0), admitted(0), admitted(1), admitted(3)], [3, 0, 1, 2]);
        assert_eq!(admitted(1000), 3);
    }

    #[test]
    fn a_costly_event_counts_for_longer_and_a_cheap_one_for_the_interval() {
        let (limit, start) = (RateLimit::new(1, SECOND), Instant::now());
        limit.charge(Duration::ZERO, start);
        assert!(!limit.has_room(start) && limit.has_room(start + SECOND));
        limit.charge(SECOND * 10, start + SECOND);
        assert!(!limit.has_room(start + SECOND * 10) && limit.has_room(start + SECOND * 11));
    }
}
