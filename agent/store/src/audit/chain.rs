//! The format of a line.

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// Far above any line that the agent writes.
pub const MAX_LINE_BYTES: u64 = 1 << 20;
const HASH_MEMBER_BYTES: usize = r#","hash":""#.len() + 64 + "\"}\n".len();

/// The number and hash of the last line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub seq: u64,
    pub hash: String,
}

impl Head {
    pub fn start() -> Self {
        Self { seq: 0, hash: "0".repeat(64) }
    }

    /// Appends the line for `object`, a JSON object with at least one member, and moves on.
    pub(super) fn append(&mut self, object: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        self.seq = self.seq.saturating_add(1);
        output.extend(format!("{{\"seq\":{},", self.seq).as_bytes());
        output.extend(&object[1..object.len() - 1]);
        output.extend([",\"prev\":\"", &self.hash, "\""].concat().as_bytes());
        self.hash = hex::encode(digest(&SHA256, &output[start..]));
        output.extend(hash_member(&self.hash).bytes());
    }

    /// The head after `line`, if that is the unchanged line that follows this head.
    pub(super) fn followed_by(&self, line: &[u8]) -> Result<Self, &'static str> {
        let (hashed, end) = line.split_at(line.len().saturating_sub(HASH_MEMBER_BYTES));
        let next =
            Self { seq: self.seq.saturating_add(1), hash: hex::encode(digest(&SHA256, hashed)) };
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
    [",\"hash\":\"", hash, "\"}\n"].concat()
}
