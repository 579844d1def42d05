//! Checks the chain, and that it is the chain which the checkpoints were signed on.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::path::{Path, PathBuf};

use keyward_pki::public_key::PublicKey;
use memchr::memmem::Finder;
use serde::Deserialize;

use super::checkpoint::{Checkpoint, Purpose};
use super::segments::{Link, number_of};
use super::{Gap, Head, Segments};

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
    /// The first line that was checked.
    pub first: u64,
    /// How many lines from there on are missing, in gaps that an operator has accepted.
    pub lost_lines: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("the audit log in {} fails verification: {cause}", dir.display())]
pub struct VerifyError {
    dir: PathBuf,
    pub cause: String,
}

/// What some line's hash must be, and who says so.
type Claims = BTreeSet<(u64, String, &'static str)>;

const EXPECTED: &str = "was expected";

/// One pass along the chain.
struct Walk<'a> {
    expected: &'a Expectations,
    gaps: Vec<Gap>,
    /// Those about lines that are still to come.
    claims: Claims,
    lost_lines: u64,
}

/// A signature in the log, with its line and what is wrong with it.
struct Signed {
    seq: u64,
    checkpoint: Checkpoint,
    fault: Option<String>,
}

/// Without `from`, it starts after the latest removal that the log has a signed record of. It
/// passes over a gap only if that has a signed record too.
pub fn verify(dir: &Path, expected: &Expectations) -> Result<Verified, VerifyError> {
    let check = || {
        let open = |first| {
            Segments::open(dir).map(|all| all.reaching(first)).map_err(|cause| cause.to_string())
        };
        let signatures = find_signatures(&open(expected.first())?, expected)?;
        let valid = signatures
            .iter()
            .filter(|signed| signed.fault.is_none())
            .map(|signed| &signed.checkpoint);
        let of = |purpose| valid.clone().filter(move |signed| signed.purpose == purpose);
        let removed = of(Purpose::Removal).filter(|_| expected.from.is_none());
        let before = removed.map(|cut| cut.covers.clone()).max_by_key(|head| head.seq);
        let first = before.as_ref().map_or(expected.first(), |head| head.seq.saturating_add(1));
        let gaps = of(Purpose::Loss)
            .map(|loss| Gap { after: loss.previous.clone(), through: loss.covers.clone() })
            .collect();
        let mut verified = Verified {
            head: Head::start(),
            checkpoints: 0,
            signed_through: 0,
            first,
            lost_lines: 0,
        };
        let mut walk = Walk { expected, gaps, claims: Claims::new(), lost_lines: 0 };
        // A plain edit is the likelier fault, and the chain names its line.
        let outcome = gather_claims(signatures, expected, &mut walk.claims, &mut verified);
        verified.head = walk.follow_chain(&open(first)?, first, before)?;
        verified.lost_lines = walk.lost_lines;
        outcome.map(|()| verified)
    };
    check().map_err(|cause| VerifyError { dir: dir.to_owned(), cause })
}

impl Expectations {
    fn first(&self) -> u64 {
        self.from.unwrap_or(1).max(1)
    }

    fn check_signature(&self, checkpoint: &Checkpoint) -> Result<(), String> {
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

fn find_signatures(segments: &Segments, expected: &Expectations) -> Result<Vec<Signed>, String> {
    #[derive(Deserialize)]
    struct Line {
        seq: u64,
        details: Checkpoint,
    }
    // Inside a string the quotes would be escaped, so no caller's text can look like this.
    let mark = |purpose: Purpose| {
        Finder::new(&format!(",\"action\":\"{}\",", purpose.action())).into_owned()
    };
    let (marks, mut found) = (Purpose::ALL.map(|purpose| (purpose, mark(purpose))), Vec::new());
    let range = expected.first()..=expected.last.as_ref().map_or(u64::MAX, |last| last.seq);
    let read = segments.forwards(|line| {
        if let Some((purpose, _)) = marks.iter().find(|(_, mark)| mark.find(line).is_some())
            && let Ok(Line { seq, details }) = serde_json::from_slice(line)
            && range.contains(&seq)
        {
            let checkpoint = Checkpoint { purpose: *purpose, ..details };
            found.push(Signed {
                seq,
                fault: expected.check_signature(&checkpoint).err(),
                checkpoint,
            });
        }
        Continue::<(), ()>(())
    });
    read.map(|_| found).map_err(|cause| cause.to_string())
}

fn gather_claims(
    signatures: Vec<Signed>,
    expected: &Expectations,
    claims: &mut Claims,
    verified: &mut Verified,
) -> Result<(), String> {
    const SIGNED: &str = "a checkpoint was signed on";
    claims.extend(expected.known.iter().map(|head| (head.seq, head.hash.clone(), EXPECTED)));
    claims
        .extend(expected.last.iter().map(|head| (head.seq, head.hash.clone(), "the agent wrote")));
    if let Some(stored) = &expected.stored {
        expected
            .check_signature(stored)
            .map_err(|fault| format!("the database's checkpoint: {fault}"))?;
        claims.insert((stored.covers.seq, stored.covers.hash.clone(), SIGNED));
    }
    let first = verified.first;
    for Signed { seq, checkpoint, fault } in
        signatures.into_iter().filter(|signed| signed.seq >= first)
    {
        if let Some(fault) = fault {
            return Err(format!("the checkpoint at line {seq}: {fault}"));
        }
        if checkpoint.purpose == Purpose::Checkpoint {
            verified.checkpoints += 1;
            verified.signed_through = verified.signed_through.max(checkpoint.covers.seq);
            claims.extend(
                [checkpoint.covers, checkpoint.previous].map(|head| (head.seq, head.hash, SIGNED)),
            );
        } else if checkpoint.purpose == Purpose::Loss {
            claims.insert((checkpoint.previous.seq, checkpoint.previous.hash, SIGNED));
        }
    }
    Ok(())
}

impl Walk<'_> {
    /// `before` is the line before `first`, if a signature names it.
    fn follow_chain(
        &mut self,
        segments: &Segments,
        first: u64,
        before: Option<Head>,
    ) -> Result<Head, String> {
        if let Some(early) = self.expected.known.iter().find(|head| head.seq < first - 1) {
            return Err(format!(
                "line {} is expected, but checking starts at line {first}",
                early.seq
            ));
        }
        let mut head = (first == 1).then(Head::start);
        // Line 0 is the start of every chain.
        self.claims
            .retain(|(seq, hash, _)| *seq >= first || (first == 1 && *hash != Head::start().hash));
        let stopped = segments.forwards(|line| {
            let start = || match &before {
                Some(before) => number_of(line).filter(|seq| *seq >= first).map(|_| before.clone()),
                None => {
                    Link::of(line).filter(|link| link.seq == first).map(|link| link.head_before())
                }
            };
            let Some(before) = head.take().or_else(start) else { return Continue(()) };
            match self.advance(head.insert(before), line) {
                Ok(true) => Continue(()),
                outcome => Break(outcome.map(drop)),
            }
        });
        stopped.map_err(|cause| cause.to_string())?.transpose()?;
        let head = head.ok_or_else(|| format!("it has no line {first}"))?;
        match self.claims.last() {
            Some((seq, _, source)) => Err(format!(
                "it ends after line {}, without the line {seq} that {source}",
                head.seq
            )),
            None => Ok(head),
        }
    }

    /// Moves `head` on to `line`. False, and no move, once the last line to check has been reached.
    fn advance(&mut self, head: &mut Head, line: &[u8]) -> Result<bool, String> {
        let Expectations { known, last, .. } = self.expected;
        if known.iter().any(|known| known.seq == head.seq && known.hash != head.hash) {
            return Err(rebuilt(head.seq, EXPECTED));
        }
        if last.as_ref().is_some_and(|last| head.seq >= last.seq) {
            return Ok(false);
        }
        self.pass_gaps(head, line)?;
        *head = head.followed_by(line).map_err(|fault| match Link::of(line) {
            Some(Link { seq, .. }) if head.seq == 0 && seq > 1 => {
                format!(
                    "line 1: {fault}; if those before line {seq} were archived, use --from {seq}"
                )
            }
            _ => format!("line {}: {fault}", head.seq + 1),
        })?;
        self.settle_claims(head).map(|()| true)
    }

    /// Moves `head` to the end of the accepted gaps that lie between it and `line`.
    fn pass_gaps(&mut self, head: &mut Head, line: &[u8]) -> Result<(), String> {
        while let Some(Gap { through, .. }) = self.gaps.iter().find(|Gap { after, through }| {
            (after.seq..through.seq).contains(&head.seq)
                && number_of(line).is_some_and(|next| next > through.seq)
        }) {
            self.lost_lines += through.seq - head.seq;
            *head = through.clone();
            if let Some(lost) = self.claims.iter().find(|c| c.0 < head.seq && c.2 == EXPECTED) {
                return Err(format!(
                    "line {} is expected, but is one of those that were lost",
                    lost.0
                ));
            }
            self.claims.retain(|(seq, ..)| *seq == 0 || *seq >= head.seq);
            self.settle_claims(head)?;
        }
        Ok(())
    }

    fn settle_claims(&mut self, head: &Head) -> Result<(), String> {
        while let Some((seq, hash, source)) =
            self.claims.first().filter(|(seq, ..)| *seq <= head.seq)
        {
            if *hash != head.hash {
                return Err(rebuilt(*seq, source));
            }
            self.claims.pop_first();
        }
        Ok(())
    }
}

fn rebuilt(line: u64, source: &str) -> String {
    format!("it has been rebuilt: line {line} is not the one that {source}")
}
