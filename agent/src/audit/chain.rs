//! The format of a line, and the check of a whole file.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use serde::Deserialize;

/// Far above any line that the agent writes.
pub const MAX_LINE_BYTES: u64 = 1 << 20;
const HASH_MEMBER_BYTES: usize = r#","hash":""#.len() + 64 + "\"}\n".len();

/// The number and hash of the last line.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Head {
    pub seq: u64,
    pub hash: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct VerifyError(pub(super) String);

impl Head {
    pub(super) fn start() -> Self {
        Self { seq: 0, hash: "0".repeat(64) }
    }

    /// Appends the line for `object`, a JSON object with at least one member, and moves on.
    pub(super) fn append(&mut self, object: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        self.seq = self.seq.saturating_add(1);
        output.extend(format!("{{\"seq\":{},", self.seq).bytes());
        output.extend(&object[1..object.len() - 1]);
        output.extend(format!(",\"prev\":\"{}\"", self.hash).bytes());
        self.hash = hex::encode(digest(&SHA256, &output[start..]));
        output.extend(hash_member(&self.hash).bytes());
    }

    /// The head after `line`, if that is the unchanged line that follows this head.
    fn followed_by(&self, line: &[u8]) -> Result<Self, &'static str> {
        let (hashed, end) = line.split_at(line.len().saturating_sub(HASH_MEMBER_BYTES));
        let next = Self { seq: self.seq + 1, hash: hex::encode(digest(&SHA256, hashed)) };
        if end != hash_member(&next.hash).as_bytes() {
            return Err("it has been changed");
        }
        if !hashed.starts_with(format!("{{\"seq\":{},", next.seq).as_bytes())
            || !hashed.ends_with(format!(",\"prev\":\"{}\"", self.hash).as_bytes())
        {
            return Err(
                "it does not follow the line before; lines have been removed, moved or replaced",
            );
        }
        Ok(next)
    }
}

fn hash_member(hash: &str) -> String {
    format!(",\"hash\":\"{hash}\"}}\n")
}

/// Checks the file up to `expected`. Later lines are still being written.
pub(super) fn verify(path: &Path, expected: Head) -> Result<Head, VerifyError> {
    let broken = |cause: String| {
        VerifyError(format!("the audit log {} fails verification: {cause}", path.display()))
    };
    let mut reader = BufReader::new(File::open(path).map_err(|cause| broken(cause.to_string()))?);
    let (mut head, mut line) = (Head::start(), Vec::new());
    while head.seq < expected.seq {
        line.clear();
        if reader
            .by_ref()
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut line)
            .map_err(|cause| broken(cause.to_string()))?
            == 0
        {
            return Err(broken(format!(
                "it ends after line {}, and the agent has written {}",
                head.seq, expected.seq
            )));
        }
        head = head
            .followed_by(&line)
            .map_err(|cause| broken(format!("line {}: {cause}", head.seq + 1)))?;
    }
    if head != expected {
        return Err(broken(format!(
            "it has been rewritten: line {} is not the one that the agent wrote",
            head.seq
        )));
    }
    Ok(head)
}
