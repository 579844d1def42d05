//! Finds the lines that match.

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Instant;

use jiff::Timestamp;
use memchr::memmem::Finder;
use serde_json::Value;

use super::Segments;
use super::segments::{Segment, number_of};

/// For a search that may be continued, so that no reply is larger than a client takes.
const MAX_FOUND_BYTES: usize = 8 << 20;
const LONGEST_STRETCH: u64 = 100_000;

#[derive(Default)]
pub struct Filter {
    /// Each member of a line, with the text that it must contain.
    pub members: Vec<(&'static str, String)>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    Oldest,
    Newest,
}

pub struct Search {
    pub lines: RangeInclusive<u64>,
    pub filter: Filter,
    pub limit: usize,
    pub keep: Keep,
    /// Soon after this it returns what it has, with what remains to be searched.
    pub deadline: Option<Instant>,
}

pub struct Found {
    /// Oldest first.
    pub records: Vec<Value>,
    /// The lines that were not looked at.
    pub rest: RangeInclusive<u64>,
}

/// A filter that turns most lines away without parsing them.
struct Matcher<'a> {
    filter: &'a Filter,
    finders: Vec<Finder<'a>>,
}

/// Records with their sizes, oldest first.
#[derive(Default)]
struct Matches {
    records: VecDeque<(Value, usize)>,
    bytes: usize,
}

impl Search {
    pub fn run(&self, dir: &Path) -> io::Result<Found> {
        let (first, last) = (*self.lines.start(), *self.lines.end());
        let (mut stretches, mut start) = (Vec::new(), first);
        let Segments(segments) = Segments::open(dir)?.reaching(first);
        for (index, segment) in segments.iter().enumerate() {
            let end = segment.last().unwrap_or(last).min(last);
            if !stretches.is_empty() || !self.begins_too_early(segments.get(index + 1))? {
                stretches.push((segment, start..=end));
            }
            start = end.saturating_add(1);
        }
        stretches.retain(|(_, lines)| !lines.is_empty());
        let (matcher, mut found) = (Matcher::new(&self.filter), Matches::default());
        let rest = match self.keep {
            Keep::Oldest => {
                self.forwards(&stretches, &matcher, &mut found)?.saturating_add(1)..=last
            }
            Keep::Newest => {
                first..=self.backwards(&stretches, &matcher, &mut found)?.saturating_sub(1)
            }
        };
        Ok(Found { records: found.records.into_iter().map(|(record, _)| record).collect(), rest })
    }

    /// If a file begins before `since`, the files before it hold nothing that is wanted.
    fn begins_too_early(&self, segment: Option<&Segment>) -> io::Result<bool> {
        let Some((since, segment)) = self.filter.since.zip(segment) else { return Ok(false) };
        Ok(segment.first_line()?.and_then(|line| line.time).is_some_and(|time| time < since))
    }

    /// Returns the last line that it has looked at.
    fn forwards(
        &self,
        stretches: &[(&Segment, RangeInclusive<u64>)],
        matcher: &Matcher<'_>,
        found: &mut Matches,
    ) -> io::Result<u64> {
        for (segment, lines) in stretches {
            // A compressed file can only be read from its start, so it is not left for the time.
            let is_seekable = !segment.is_compressed();
            let stopped_at = visit(segment, lines, |seq, line| {
                matcher.parse(line).into_iter().for_each(|record| found.push(record, line.len()));
                let is_late = is_seekable && seq % 4096 == 0 && self.is_late();
                !(is_late || self.has_enough(found))
            })?;
            if let Some(seq) = stopped_at.or(self.is_late().then_some(*lines.end())) {
                return Ok(seq);
            }
        }
        Ok(*self.lines.end())
    }

    /// Reads ever longer stretches, each before the last. Returns the first line that it has looked at.
    fn backwards(
        &self,
        stretches: &[(&Segment, RangeInclusive<u64>)],
        matcher: &Matcher<'_>,
        found: &mut Matches,
    ) -> io::Result<u64> {
        let mut length = self.limit as u64;
        for (segment, lines) in stretches.iter().rev() {
            let oldest = segment.first_line()?.map_or(0, |line| line.seq).max(*lines.start());
            let mut end = *lines.end();
            while end >= oldest.max(1) {
                let start = if segment.is_compressed() {
                    oldest
                } else {
                    end.saturating_sub(length).max(oldest)
                };
                let (mut newer, mut has_dropped) = (std::mem::take(found), false);
                visit(segment, &(start..=end), |_, line| {
                    matcher
                        .parse(line)
                        .into_iter()
                        .for_each(|record| found.push(record, line.len()));
                    while found.records.len() + newer.records.len() > self.limit
                        || (found.records.len() > 1 && self.is_too_large(found.bytes + newer.bytes))
                    {
                        found.bytes -= found.records.pop_front().map_or(0, |(_, bytes)| bytes);
                        has_dropped = true;
                    }
                    true
                })?;
                found.records.append(&mut newer.records);
                found.bytes += newer.bytes;
                if has_dropped || self.has_enough(found) {
                    return Ok(found
                        .records
                        .front()
                        .and_then(|(record, _)| record["seq"].as_u64())
                        .unwrap_or(start));
                }
                if self.is_late() {
                    return Ok(start);
                }
                (end, length) = (start.saturating_sub(1), (length * 4).min(LONGEST_STRETCH));
            }
        }
        Ok(*self.lines.start())
    }

    fn has_enough(&self, found: &Matches) -> bool {
        found.records.len() >= self.limit || self.is_too_large(found.bytes)
    }

    fn is_too_large(&self, bytes: usize) -> bool {
        self.deadline.is_some() && bytes > MAX_FOUND_BYTES
    }

    fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

/// Returns the line at which `wants_more` said no, if it did.
fn visit(
    segment: &Segment,
    lines: &RangeInclusive<u64>,
    mut wants_more: impl FnMut(u64, &[u8]) -> bool,
) -> io::Result<Option<u64>> {
    let stopped = segment.visit_from(*lines.start(), |line| match number_of(line) {
        Some(seq) if seq > *lines.end() => Break(None),
        Some(seq) if seq >= *lines.start() && !wants_more(seq, line) => Break(Some(seq)),
        _ => Continue(()),
    });
    Ok(stopped?.flatten())
}

impl Matches {
    fn push(&mut self, record: Value, bytes: usize) {
        self.records.push_back((record, bytes));
        self.bytes += bytes;
    }
}

impl<'a> Matcher<'a> {
    fn new(filter: &'a Filter) -> Self {
        // Other characters may be escaped in a line.
        let is_literal = |text: &&String| {
            text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
        };
        let texts = filter.members.iter().map(|(_, text)| text);
        Self { filter, finders: texts.filter(is_literal).map(Finder::new).collect() }
    }

    fn parse(&self, line: &[u8]) -> Option<Value> {
        if !self.finders.iter().all(|finder| finder.find(line).is_some()) || !self.is_in_time(line)
        {
            return None;
        }
        let record: Value = serde_json::from_slice(line).ok()?;
        let has = |(member, wanted): &(&str, String)| {
            record[member].as_str().is_some_and(|text| text.contains(wanted))
        };
        self.filter.members.iter().all(has).then_some(record)
    }

    fn is_in_time(&self, line: &[u8]) -> bool {
        let Filter { since, until, .. } = *self.filter;
        let period = since.unwrap_or(Timestamp::MIN)..=until.unwrap_or(Timestamp::MAX);
        since.or(until).is_none() || time_of(line).is_some_and(|time| period.contains(&time))
    }
}

/// Every line starts with `{"seq":N,"time":"`.
fn time_of(line: &[u8]) -> Option<Timestamp> {
    std::str::from_utf8(line.split(|byte| *byte == b'"').nth(5)?).ok()?.parse().ok()
}
