//! Timings, and Prometheus's text format.

use std::collections::HashMap;
use std::fmt::{Display, Write};
use std::time::Duration;

use parking_lot::Mutex;

use crate::text::printable;

pub const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The upper ends of the buckets, in seconds.
const BOUNDS: [f64; 12] =
    [0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];

/// Durations by name and outcome. Neither may be a caller's text, so their number is bounded.
#[derive(Default)]
pub struct Timings(Mutex<HashMap<String, Vec<(&'static str, Histogram)>>>);

#[derive(Clone, Default)]
pub struct Histogram {
    buckets: [u64; BOUNDS.len()],
    pub count: u64,
    seconds: f64,
}

impl Timings {
    pub fn observe(&self, name: &str, outcome: &'static str, elapsed: Duration) {
        let mut all = self.0.lock();
        let outcomes = match all.get_mut(name) {
            Some(outcomes) => outcomes,
            None => all.entry(name.to_owned()).or_default(),
        };
        let index = outcomes.iter().position(|(known, _)| *known == outcome).unwrap_or_else(|| {
            outcomes.push((outcome, Histogram::default()));
            outcomes.len() - 1
        });
        let (histogram, seconds) = (&mut outcomes[index].1, elapsed.as_secs_f64());
        histogram.count += 1;
        histogram.seconds += seconds;
        if let Some(bucket) = BOUNDS.iter().position(|bound| seconds <= *bound) {
            histogram.buckets[bucket] += 1;
        }
    }

    pub fn snapshot(&self) -> Vec<(String, &'static str, Histogram)> {
        let mut rows = Vec::new();
        for (name, outcomes) in self.0.lock().iter() {
            rows.extend(
                outcomes
                    .iter()
                    .map(|(outcome, histogram)| (name.clone(), *outcome, histogram.clone())),
            );
        }
        rows.sort_by(|first, second| (&first.0, first.1).cmp(&(&second.0, second.1)));
        rows
    }
}

#[derive(Default)]
pub struct Exposition(pub String);

/// The samples of one metric.
pub struct Family<'a> {
    text: &'a mut String,
    name: &'static str,
}

impl Exposition {
    pub fn gauge(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, "gauge", help)
    }

    pub fn counter(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, "counter", help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, "histogram", help)
    }

    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> Family<'_> {
        let _ = write!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}\n");
        Family { text: &mut self.0, name }
    }
}

impl Family<'_> {
    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    pub fn distribution(&mut self, labels: &[(&str, &str)], histogram: &Histogram) {
        let mut below = 0;
        for (bound, count) in BOUNDS.iter().zip(histogram.buckets) {
            below += count;
            self.line("_bucket", &[labels, &[("le", &bound.to_string())]].concat(), below);
        }
        self.line("_bucket", &[labels, &[("le", "+Inf")]].concat(), histogram.count);
        self.line("_sum", labels, histogram.seconds);
        self.line("_count", labels, histogram.count);
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped = |text: &str| {
            // The format has an escape for a newline, and for no other control character.
            let lines = text
                .split('\n')
                .map(|line| printable(line).replace('\\', "\\\\").replace('"', "\\\""));
            lines.collect::<Vec<_>>().join("\\n")
        };
        let labels: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "{}{suffix}{labels} {value}", self.name);
    }
}
