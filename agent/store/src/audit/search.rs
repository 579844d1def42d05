//! Finds the latest lines that match.

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::RangeInclusive;
use std::path::Path;

use serde_json::Value;

use super::Segments;

/// Each member of a line, with the text that it must contain.
pub type Filter = Vec<(&'static str, String)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    Oldest,
    Newest,
}

/// Oldest first.
pub fn search(
    dir: &Path,
    lines: RangeInclusive<u64>,
    filter: &Filter,
    limit: usize,
    keep: Keep,
) -> io::Result<Vec<Value>> {
    let mut found = VecDeque::new();
    Segments::open(dir)?.reaching(*lines.start()).backwards(|line| {
        let record: Value = serde_json::from_slice(line).unwrap_or_default();
        let matches = |(member, wanted): &(&str, String)| {
            record[member].as_str().is_some_and(|text| text.contains(wanted))
        };
        match record["seq"].as_u64() {
            Some(seq) if seq < *lines.start() => return Break(()),
            Some(seq) if seq <= *lines.end() && filter.iter().all(matches) => {
                found.push_front(record)
            }
            _ => {}
        }
        found.truncate(limit);
        if keep == Keep::Newest && found.len() == limit { Break(()) } else { Continue(()) }
    })?;
    Ok(found.into())
}
