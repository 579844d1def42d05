//! Finds where the chain goes on, after a crash, a power cut or the loss of files.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::chain::MAX_LINE_BYTES;
use super::writer::open_for_append;
use super::{Gap, Head, Loss, Segments, segments};

/// More than a busy agent writes between two syncs.
const UNSYNCED_BYTES: u64 = 16 << 20;

/// `signed` is the last line that the database knows to have been on disk.
pub fn find_head(file: &File, path: &Path, signed: Option<Head>) -> io::Result<Head> {
    let dir = path.parent().unwrap_or(path);
    // After a failed sync the cache may show lines that the disk never got.
    file.sync_data()?;
    let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    cut_zeros(file, dir)?;
    cut_from_hole(file, path)?;
    let head = match cut_torn_line(file, path)? {
        Some(head) => head,
        // A crash may have come between a rotation and the next line.
        None => last_closed_head(dir)?,
    };
    match signed.filter(|signed| signed.seq > head.seq) {
        Some(signed) => {
            note_gap(dir, head, &signed, ", and any that came after them").map(|()| signed)
        }
        None => Ok(head),
    }
}

/// For a current file that has been replaced by an empty one while `head` was the last line.
pub fn note_replacement(dir: &Path, head: &Head) -> io::Result<()> {
    let kept = last_closed_head(dir).unwrap_or_else(|_| Head::start());
    if kept.seq < head.seq { note_gap(dir, kept, head, "") } else { Ok(()) }
}

/// For a log that no agent has open.
pub fn ends_in_zeros(dir: &Path) -> io::Result<bool> {
    let file = File::open(dir.join(segments::CURRENT))?;
    Ok(block_before(&file, file.metadata()?.len())?.1.last() == Some(&0))
}

fn note_gap(dir: &Path, after: Head, through: &Head, doubt: &str) -> io::Result<()> {
    let cause = format!(
        "it was lost, cut short or rebuilt: lines {} to {} are missing{doubt}",
        after.seq + 1,
        through.seq
    );
    Loss::note(dir, cause, Some(Gap { after, through: through.clone() }))
}

fn last_closed_head(dir: &Path) -> io::Result<Head> {
    let Segments(segments) = Segments::open(dir)?;
    let Some(closed) = segments.iter().rfind(|segment| segment.last().is_some()) else {
        return Ok(Head::start());
    };
    closed.last_head()?.ok_or_else(|| {
        io::Error::other("the newest closed file lacks its last line; move it aside")
    })
}

/// A power cut can leave a file longer than what had reached the disk.
fn cut_zeros(file: &File, dir: &Path) -> io::Result<()> {
    let length = file.metadata()?.len();
    let mut end = length;
    while end > 0 {
        let (start, block) = block_before(file, end)?;
        end = start + block.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1);
        if end > start {
            break;
        }
    }
    if end < length {
        let cause = format!("it ended in {} bytes of zeros, as after a power cut", length - end);
        let noted = Loss::note(dir, cause.clone(), None);
        file.set_len(end)?;
        // On a full disk, only the cut makes room for the note.
        noted.or_else(|_| Loss::note(dir, cause, None))?;
    }
    Ok(())
}

/// A power cut can also lose one block and keep the next. What follows it is moved aside.
fn cut_from_hole(file: &File, path: &Path) -> io::Result<()> {
    let length = file.metadata()?.len();
    let start = length.saturating_sub(UNSYNCED_BYTES);
    let mut tail = vec![0; (length - start) as usize];
    file.read_exact_at(&mut tail, start)?;
    let Some(hole) = memchr::memchr(0, &tail) else { return Ok(()) };
    let cause = "it had zeros near its end, as after a power cut; what followed is in audit.torn";
    Loss::note(path.parent().unwrap_or(path), cause.into(), None)?;
    set_aside(path, &Vec::from_iter(tail[hole..].iter().copied().filter(|byte| *byte != 0)))?;
    file.set_len(start + hole as u64)
}

fn set_aside(path: &Path, text: &[u8]) -> io::Result<()> {
    let mut kept = open_for_append(&path.with_extension("torn"))?;
    kept.write_all(&[text, b"\n"].concat())?;
    kept.sync_data()
}

/// Moves a line that a crash cut short to a file of its own. Returns the last record.
fn cut_torn_line(file: &File, path: &Path) -> io::Result<Option<Head>> {
    let (start, tail) = block_before(file, file.metadata()?.len())?;
    let (whole, torn) =
        tail.split_at(memchr::memrchr(b'\n', &tail).map_or(0, |newline| newline + 1));
    let head =
        whole.rsplit(|byte| *byte == b'\n').find_map(|line| serde_json::from_slice(line).ok());
    if head.is_none() && (start > 0 || !whole.is_empty()) {
        return Err(io::Error::other(
            "its end holds no record; move it aside, and start the agent again",
        ));
    }
    if !torn.is_empty() {
        set_aside(path, torn)?;
        file.set_len(start + whole.len() as u64)?;
        tracing::warn!(?path, "moved an unfinished last line out of the audit log");
    }
    Ok(head)
}

/// With its offset.
fn block_before(file: &File, end: u64) -> io::Result<(u64, Vec<u8>)> {
    let start = end.saturating_sub(MAX_LINE_BYTES);
    let mut block = vec![0; (end - start) as usize];
    file.read_exact_at(&mut block, start).map(|()| (start, block))
}
