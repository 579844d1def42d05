//! Shows how far long work has come, on standard error.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

const LINE_INTERVAL: Duration = Duration::from_secs(2);

/// A bar on a terminal; elsewhere, a line now and then.
pub struct Progress {
    what: &'static str,
    bar: ProgressBar,
    last_line: Option<Instant>,
}

impl Progress {
    pub fn new(what: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            what,
            bar: ProgressBar::new(0).with_style(style).with_message(what),
            last_line: None,
        }
    }

    /// Prints no line unless the work turns out to be long.
    pub fn if_slow(what: &'static str) -> Self {
        let mut progress = Self::new(what);
        progress.last_line = Some(Instant::now());
        progress
    }

    pub fn set(&mut self, done: u64, total: u64) {
        self.bar.set_length(total);
        self.bar.set_position(done);
        if self.bar.is_hidden() && self.last_line.is_none_or(|time| time.elapsed() >= LINE_INTERVAL)
        {
            eprintln!("{}: {done} of {total}", self.what);
            self.last_line = Some(Instant::now());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
