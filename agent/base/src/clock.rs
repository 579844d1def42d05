//! The agent's source of time.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use jiff::{SignedDuration, Timestamp};

pub trait Clock: Send + Sync {
    fn now(&self) -> Timestamp;

    /// The part of `now` that a test has added on purpose, and so is no accident of the clock.
    fn offset(&self) -> SignedDuration {
        SignedDuration::ZERO
    }

    /// Setting the time does not move this.
    fn monotonic(&self) -> Instant {
        Instant::now()
    }

    /// One reading of `now`, without the offset.
    fn system_time(&self) -> Timestamp {
        self.now()
    }
}

pub type SharedClock = Arc<dyn Clock>;

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }
}

/// The system's time plus the number of seconds in a file. Only `keyward dev` offers it.
pub struct OffsetClock(pub PathBuf);

impl Clock for OffsetClock {
    fn now(&self) -> Timestamp {
        add(self.system_time(), self.offset())
    }

    fn offset(&self) -> SignedDuration {
        let seconds =
            std::fs::read_to_string(&self.0).ok().and_then(|text| text.trim().parse().ok());
        SignedDuration::from_secs(seconds.unwrap_or(0))
    }

    fn system_time(&self) -> Timestamp {
        Timestamp::now()
    }
}

pub const fn days(count: i64) -> SignedDuration {
    SignedDuration::from_hours(count * 24)
}

/// Adds without failing: a result beyond the calendar stops at its end.
pub fn add(time: Timestamp, duration: SignedDuration) -> Timestamp {
    time.checked_add(duration).unwrap_or(if duration.is_negative() {
        Timestamp::MIN
    } else {
        Timestamp::MAX
    })
}

/// The last midnight in UTC.
pub fn start_of_day(time: Timestamp) -> Timestamp {
    add(whole_seconds(time), SignedDuration::from_secs(-time.as_second().rem_euclid(86_400)))
}

/// Drops the fraction of a second, which X.509 cannot hold.
pub fn whole_seconds(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}
