//! Tables for people and JSON for scripts.

use std::io;
use std::io::Write;

use jiff::Timestamp;
use keyward_base::text::{printable, printable_json};
use keyward_client::redaction;
use serde_json::Value;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn print<T: Into<Vec<u8>>>(
        self,
        json: &Value,
        for_people: impl FnOnce() -> T,
    ) -> anyhow::Result<()> {
        let bytes: Vec<u8> = if self.json {
            printable_json(format!("{json:#}\n")).into()
        } else {
            for_people().into()
        };
        write(&bytes).map(drop)
    }

    pub fn line(self, json: &Value, line: &str) -> anyhow::Result<()> {
        self.print(json, || printable(line) + "\n")
    }

    /// One thing, a property to a line. Empty properties are left out.
    pub fn properties(self, json: &Value, properties: &[(&str, String)]) -> anyhow::Result<()> {
        let rows = properties.iter().filter(|(_, value)| !value.is_empty());
        self.print(json, || {
            aligned(rows.map(|(name, value)| [format!("{name}:"), value.clone()]).collect())
        })
    }

    pub fn table<const N: usize>(
        self,
        items: Vec<Value>,
        heading: [&str; N],
        row: impl Fn(&Value) -> [String; N],
    ) -> anyhow::Result<()> {
        let list = Value::Array(items);
        let rows = || {
            [heading.map(str::to_owned)]
                .into_iter()
                .chain(list.as_array().into_iter().flatten().map(row))
        };
        self.print(&list, || aligned(rows().collect()))
    }
}

/// False once the reader, such as `head`, has seen enough.
pub fn write(bytes: &[u8]) -> anyhow::Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    }
}

/// One line on standard error.
pub fn warn(message: &str) {
    let _ = writeln!(io::stderr(), "keyward: {}", printable(&redaction::redact(message)));
}

/// A member of a reply as a cell.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

pub fn time_cell(epoch: &Value) -> String {
    epoch
        .as_f64()
        .and_then(|seconds| Timestamp::from_second(seconds as i64).ok())
        .map(|time| time.to_string())
        .unwrap_or_default()
}

/// A policy document on one line.
pub fn policy_cell(text: &Value) -> String {
    serde_json::from_str(text.as_str().unwrap_or(""))
        .map_or("none".into(), |policy: Value| policy.to_string())
}

pub fn tags_cell(tags: &Value) -> String {
    let pairs = tags
        .as_array()
        .into_iter()
        .flatten()
        .map(|tag| format!("{}={}", cell(&tag["Key"]), cell(&tag["Value"])));
    pairs.collect::<Vec<_>>().join(", ")
}

/// Cells hold other people's text, so it is escaped before it reaches a terminal.
pub fn aligned<const N: usize>(rows: Vec<[String; N]>) -> String {
    let rows: Vec<_> = rows
        .into_iter()
        .map(|row| row.map(|cell| if cell.is_empty() { "-".into() } else { printable(&cell) }))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let padded: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell}{}  ", " ".repeat(width - cell.chars().count())))
            .collect();
        format!("{}\n", padded.trim_end())
    };
    rows.iter().map(line).collect()
}
