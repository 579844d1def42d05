//! Checks the chain, and that it is the chain which the checkpoints were signed on.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::path::Path;

use keyward_pki::public_key::PublicKey;
use serde::Deserialize;

use super::checkpoint::{ACTION, Checkpoint};
use super::{Head, Segments};

#[derive(Default)]
pub struct Expectations {
    /// The first line to check, if older ones have been archived.
    pub from: Option<u64>,
    /// The last line to check. Later ones are still being written.
    pub last: Option<Head>,
    /// Lines whose hashes are known from elsewhere.
    pub known: Vec<Head>,
    /// The latest checkpoint, as the database has it.
    pub stored: Option<Checkpoint>,
    pub keys: Vec<PublicKey>,
}

pub struct Verified {
    pub head: Head,
    pub checkpoints: u64,
    /// The last line that a signature covers.
    pub signed_through: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct VerifyError(pub(super) String);

/// What some line's hash must be, and who says so.
type Claims = BTreeSet<(u64, String, &'static str)>;

#[derive(Deserialize)]
struct Link {
    seq: u64,
    prev: String,
}

pub fn verify(dir: &Path, expected: &Expectations) -> Result<Verified, VerifyError> {
    let check = || {
        let segments =
            Segments::open(dir).map_err(|cause| cause.to_string())?.reaching(expected.first());
        let (mut claims, mut verified) =
            (Claims::new(), Verified { head: Head::start(), checkpoints: 0, signed_through: 0 });
        // A plain edit is the likelier fault, and the chain names its line.
        let signatures = gather_claims(&segments, expected, &mut claims, &mut verified);
        verified.head = follow_chain(&segments, expected, claims)?;
        signatures.map(|()| verified)
    };
    check().map_err(|cause: String| {
        VerifyError(format!("the audit log in {} fails verification: {cause}", dir.display()))
    })
}

impl Expectations {
    fn first(&self) -> u64 {
        self.from.unwrap_or(1).max(1)
    }

    fn vouch_for(&self, checkpoint: &Checkpoint) -> Result<(), String> {
        match self.keys.iter().find(|key| key.fingerprint() == checkpoint.key) {
            Some(key) if checkpoint.is_signed_by(key) => Ok(()),
            Some(_) => Err("its signature is false".into()),
            None => Err(format!(
                "it is signed by the unknown key {}",
                keyward_base::text::shortened(&checkpoint.key, 64)
            )),
        }
    }
}

fn gather_claims(
    segments: &Segments,
    expected: &Expectations,
    claims: &mut Claims,
    verified: &mut Verified,
) -> Result<(), String> {
    #[derive(Deserialize)]
    struct Line {
        seq: u64,
        details: Checkpoint,
    }

    const SIGNED: &str = "a checkpoint was signed on";
    claims.extend(expected.known.iter().map(|head| (head.seq, head.hash.clone(), "was expected")));
    claims
        .extend(expected.last.iter().map(|head| (head.seq, head.hash.clone(), "the agent wrote")));
    if let Some(stored) = &expected.stored {
        expected
            .vouch_for(stored)
            .map_err(|fault| format!("the database's checkpoint: {fault}"))?;
        claims.insert((stored.covers.seq, stored.covers.hash.clone(), SIGNED));
    }
    // Inside a string the quotes would be escaped, so no caller's text can look like this.
    let mark = format!(",\"action\":\"{ACTION}\",");
    let range = expected.first()..=expected.last.as_ref().map_or(u64::MAX, |last| last.seq);
    let fault = segments.forwards(|line| {
        let text = std::str::from_utf8(line).ok().filter(|text| text.contains(&mark));
        let line = text.and_then(|text| serde_json::from_str::<Line>(text).ok());
        let Some(Line { seq, details }) = line.filter(|line| range.contains(&line.seq)) else {
            return Continue(());
        };
        if let Err(fault) = expected.vouch_for(&details) {
            return Break(format!("the checkpoint at line {seq}: {fault}"));
        }
        verified.checkpoints += 1;
        verified.signed_through = verified.signed_through.max(details.covers.seq);
        claims.extend([details.covers, details.previous].map(|head| (head.seq, head.hash, SIGNED)));
        Continue(())
    });
    fault.map_err(|cause| cause.to_string())?.map_or(Ok(()), Err)
}

/// Moves `head` on to `line`. False, and no move, once the last line to check has been reached.
fn advance(
    head: &mut Head,
    line: &[u8],
    expected: &Expectations,
    claims: &mut Claims,
) -> Result<bool, String> {
    let rebuilt = |seq, source: &dyn std::fmt::Display| {
        Err(format!("it has been rebuilt: line {seq} is not the one that {source}"))
    };
    if expected.known.iter().any(|known| known.seq == head.seq && known.hash != head.hash) {
        return rebuilt(head.seq, &"was expected");
    }
    if expected.last.as_ref().is_some_and(|last| head.seq >= last.seq) {
        return Ok(false);
    }
    *head = head.followed_by(line).map_err(|fault| match link(line) {
        Some(Link { seq, .. }) if head.seq == 0 && seq > 1 => {
            format!("line 1: {fault}; if those before line {seq} were archived, use --from {seq}")
        }
        _ => format!("line {}: {fault}", head.seq + 1),
    })?;
    while let Some((seq, hash, source)) = claims.first().filter(|(seq, ..)| *seq <= head.seq) {
        if *hash != head.hash {
            return rebuilt(*seq, source);
        }
        claims.pop_first();
    }
    Ok(true)
}

fn link(line: &[u8]) -> Option<Link> {
    serde_json::from_slice(line).ok()
}

fn follow_chain(
    segments: &Segments,
    expected: &Expectations,
    mut claims: Claims,
) -> Result<Head, String> {
    let first = expected.first();
    if let Some(early) = expected.known.iter().find(|head| head.seq < first - 1) {
        return Err(format!("line {} is expected, but checking starts at line {first}", early.seq));
    }
    let mut head = (first == 1).then(Head::start);
    // Line 0 is the start of every chain.
    claims.retain(|(seq, hash, _)| *seq >= first || (first == 1 && *hash != Head::start().hash));
    let stopped = segments.forwards(|line| {
        let start = || link(line).filter(|link| link.seq == first);
        let start = || start().map(|link| Head { seq: first - 1, hash: link.prev });
        let Some(before) = head.take().or_else(start) else { return Continue(()) };
        match advance(head.insert(before), line, expected, &mut claims) {
            Ok(true) => Continue(()),
            outcome => Break(outcome.map(drop)),
        }
    });
    stopped.map_err(|cause| cause.to_string())?.transpose()?;
    let head = head.ok_or_else(|| format!("it has no line {first}"))?;
    match claims.last() {
        Some((seq, _, source)) => {
            Err(format!("it ends after line {}, without the line {seq} that {source}", head.seq))
        }
        None => Ok(head),
    }
}
