//! Sums up warnings and errors that come again and again.

use std::collections::HashMap;
use std::fmt::{Debug, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

const PERIOD: Duration = Duration::from_secs(60);
/// Of one text in one period.
const SHOWN: u64 = 5;
/// Beyond this many texts, those from one place in the code count as one.
const MAX_TEXTS: usize = 256;
const SUMMARY: &str = "keyward::repeats";

#[derive(Clone, Default)]
pub struct Repeats(Arc<Mutex<HashMap<(Identifier, String), Count>>>);

struct Count {
    level: Level,
    example: String,
    events: u64,
}

impl Repeats {
    pub async fn sum_up_regularly(self) {
        loop {
            tokio::time::sleep(PERIOD).await;
            self.sum_up();
        }
    }

    pub fn sum_up(&self) {
        let counts = std::mem::take(&mut *self.0.lock());
        for Count { level, example, events } in
            counts.into_values().filter(|count| count.events > SHOWN)
        {
            let summary = format!("{} more times in the last minute:{example}", events - SHOWN);
            match level {
                Level::ERROR => tracing::error!(target: SUMMARY, "{summary}"),
                _ => tracing::warn!(target: SUMMARY, "{summary}"),
            }
        }
    }
}

impl<S: Subscriber> Layer<S> for Repeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (place, level) = (event.metadata().callsite(), *event.metadata().level());
        if level > Level::WARN || event.metadata().target() == SUMMARY {
            return true;
        }
        let mut example = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "request_id" => Ok(()),
                "message" => write!(example, " {value:?}"),
                name => write!(example, " {name}={value:?}"),
            };
        });
        let (mut counts, mut key) = (self.0.lock(), (place, example.clone()));
        if counts.len() >= MAX_TEXTS && !counts.contains_key(&key) {
            key.1.clear();
        }
        let count = counts.entry(key).or_insert(Count { level, example, events: 0 });
        count.events += 1;
        count.events <= SHOWN
    }
}
