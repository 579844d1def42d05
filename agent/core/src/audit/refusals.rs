//! Keeps the refusals of callers that nobody knows from filling the disk through the audit log.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use keyward_base::rate_limit::RateLimit;
use keyward_store::audit::{Entry, Outcome};
use parking_lot::Mutex;

use crate::identity::{Caller, Origin};
use crate::{Core, Error};

const BURST: u32 = 1000;
const TIME_PER_LINE: Duration = Duration::from_secs(10);
const SUMMARY_INTERVAL: SignedDuration = SignedDuration::from_mins(1);
const NAMED_SOURCES: usize = 10;
/// The end of the disk is kept for known callers.
const RESERVED_BYTES: u64 = 256 << 20;

pub struct AnonymousRefusals {
    lines: RateLimit,
    state: Mutex<State>,
}

impl Default for AnonymousRefusals {
    fn default() -> Self {
        Self { lines: RateLimit::new(BURST, TIME_PER_LINE), state: Mutex::default() }
    }
}

#[derive(Default)]
struct State {
    is_disk_low: bool,
    omitted: Omitted,
}

#[derive(Default)]
struct Omitted {
    since: Option<Timestamp>,
    count: u64,
    by_source: BTreeMap<String, u64>,
}

impl AnonymousRefusals {
    /// Whether a refusal gets a line of its own. If not, it is counted for the next summary.
    pub fn admit(&self, source: &str, now: Timestamp) -> bool {
        let mut state = self.state.lock();
        if !state.is_disk_low && self.lines.admit(Instant::now()) {
            return true;
        }
        // Without the port or the process, which differ each time.
        let source = source
            .rsplit_once(':')
            .or(source.rsplit_once(" pid="))
            .map_or(source, |(source, _)| source);
        let Omitted { since, count, by_source } = &mut state.omitted;
        (*since, *count) = (since.or(Some(now)), *count + 1);
        if by_source.len() < NAMED_SOURCES || by_source.contains_key(source) {
            *by_source.entry(source.to_owned()).or_default() += 1;
        }
        false
    }
}

impl Core {
    pub async fn summarize_refusals_if_due(&self) -> Result<(), Error> {
        let free = keyward_base::files::disk_space(&self.audit.dir).map_err(Error::internal)?.free;
        let (is_disk_low, now) = (free < RESERVED_BYTES, self.clock.now());
        let since = {
            let mut state = self.refusals.state.lock();
            state.is_disk_low = is_disk_low;
            state.omitted.since
        };
        match since
            .filter(|since| now.duration_since(*since).abs() >= SUMMARY_INTERVAL && !is_disk_low)
        {
            Some(_) => self.summarize_refusals().await,
            None => Ok(()),
        }
    }

    pub async fn summarize_refusals(&self) -> Result<(), Error> {
        let Omitted { since: Some(since), count, by_source } =
            std::mem::take(&mut self.refusals.state.lock().omitted)
        else {
            return Ok(());
        };
        let sources: Vec<_> =
            by_source.iter().map(|(source, count)| format!("{source}: {count}")).collect();
        let entry = Entry {
            request_id: keyward_base::random::uuid(),
            caller: Caller::agent(&self.account).arn,
            source: Origin::Agent.to_string(),
            action: "keyward:OmittedRefusals".into(),
            outcome: Outcome::Denied,
            details: [
                ("count", count.to_string()),
                ("since", format!("{since:.0}")),
                ("sources", sources.join(", ")),
            ]
            .into(),
            ..Entry::default()
        };
        Ok(self.audit.record(self.clock.now(), &entry).await?)
    }
}
