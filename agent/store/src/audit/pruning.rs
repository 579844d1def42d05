//! Compressing closed files, and choosing and deleting those that are beyond the log's limits.

use std::io;
use std::path::Path;

use jiff::{SignedDuration, Timestamp};

use super::segments::Segment;
use super::{Head, Segments};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub compress: bool,
    pub max_age: Option<SignedDuration>,
    pub max_bytes: Option<u64>,
}

/// Compresses the oldest closed file that is not compressed. False if there was none.
pub fn compress_one(dir: &Path, is_stopped: &dyn Fn() -> bool) -> io::Result<bool> {
    let Segments(segments) = Segments::open(dir)?;
    let plain =
        segments.iter().find(|segment| segment.last().is_some() && !segment.is_compressed());
    plain.map_or(Ok(false), |segment| segment.compress(is_stopped).map(|()| true))
}

/// The time of the current file's first line.
pub fn current_since(dir: &Path) -> io::Result<Option<Timestamp>> {
    let Segments(segments) = Segments::open(dir)?.reaching(u64::MAX);
    Ok(segments.last().map(Segment::first_line).transpose()?.flatten().and_then(|line| line.time))
}

/// The last line of the oldest files, as many as have to go, with the limit that they break.
pub fn surplus(
    dir: &Path,
    limits: &Limits,
    now: Timestamp,
) -> io::Result<Option<(Head, &'static str)>> {
    let Segments(segments) = Segments::open(dir)?;
    let mut total: u64 = segments.iter().map(Segment::bytes).sum::<io::Result<_>>()?;
    let mut surplus = None;
    for (segment, next) in segments.iter().zip(segments.iter().skip(1)) {
        // A file that cannot be read has no age, and goes when one after it does.
        let first_lines = [segment, next].map(|segment| segment.first_line().ok().flatten());
        if first_lines[1].is_none() && next.last().is_none() {
            break;
        }
        // The next file's first line is younger than all of this one, unless the clock was behind.
        let youngest = first_lines.iter().flatten().filter_map(|line| line.time).max();
        let is_too_large = limits.max_bytes.is_some_and(|bytes| total > bytes);
        total = total.saturating_sub(segment.bytes()?);
        let [_, Some(next)] = first_lines else { continue };
        let limit = match limits.max_age.zip(youngest) {
            Some((age, time)) if now.duration_since(time) > age => "max_days",
            _ if is_too_large => "max_bytes",
            _ => break,
        };
        // A gap after this file is a loss, which only an operator may accept.
        let through = match segment.last() == Some(next.head_before().seq) {
            true => Some(next.head_before()),
            false => segment.last_head().ok().flatten(),
        };
        surplus = through.map(|through| (through, limit)).or(surplus);
    }
    Ok(surplus)
}

/// The line before the first that the log still has.
pub fn head_before_first(dir: &Path) -> io::Result<Option<Head>> {
    let Segments(segments) = Segments::open(dir)?;
    Ok(segments.iter().find_map(|segment| Some(segment.first_line().ok()??.head_before())))
}

/// Deletes the files that end at or before this line, oldest first.
pub fn remove_through(dir: &Path, line: u64) -> io::Result<()> {
    let Segments(segments) = Segments::open(dir)?;
    let mut old = segments.iter().filter(|segment| segment.last().is_some_and(|last| last <= line));
    old.try_for_each(Segment::remove)
}
