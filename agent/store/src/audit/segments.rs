//! The files of the log: the one being written, and the full ones, named for their last line.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::chain::MAX_LINE_BYTES;

pub const CURRENT: &str = "audit.jsonl";
const BLOCK_BYTES: u64 = 64 << 10;

/// Oldest first. A rotation while they are read changes nothing.
pub struct Segments {
    full: Vec<(u64, PathBuf)>,
    current: Option<File>,
}

pub(super) fn full_name(last: u64) -> String {
    format!("audit-{last:016}.jsonl")
}

/// Each with the number of its last line, oldest first.
pub(super) fn full_ones(dir: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut all = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        let last = || {
            path.file_name()?
                .to_str()?
                .strip_prefix("audit-")?
                .strip_suffix(".jsonl")?
                .parse::<u64>()
                .ok()
        };
        all.extend(last().map(|last| (last, path)));
    }
    all.sort();
    Ok(all)
}

/// The length of a file without a line that is still being written.
pub fn whole_lines(file: &File) -> io::Result<u64> {
    let length = file.metadata()?.len();
    let start = length.saturating_sub(BLOCK_BYTES);
    let mut tail = vec![0; (length - start) as usize];
    file.read_exact_at(&mut tail, start)?;
    Ok(start + tail.iter().rposition(|byte| *byte == b'\n').map_or(0, |newline| newline as u64 + 1))
}

impl Segments {
    pub fn open(dir: &Path) -> io::Result<Self> {
        let current = match File::open(dir.join(CURRENT)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        let inode = current.as_ref().map(File::metadata).transpose()?.map(|file| file.ino());
        let is_older =
            |(_, path): &(u64, PathBuf)| path.metadata().ok().map(|file| file.ino()) != inode;
        Ok(Self { full: full_ones(dir)?.into_iter().take_while(is_older).collect(), current })
    }

    /// Leaves out the files that end before this line.
    pub fn reaching(mut self, line: u64) -> Self {
        self.full.retain(|(last, _)| *last >= line);
        self
    }

    /// Each with its name, opened only when it is reached.
    pub fn files(&self) -> impl DoubleEndedIterator<Item = io::Result<(String, File)>> {
        let full = self.full.iter().map(|(last, path)| Ok((full_name(*last), File::open(path)?)));
        full.chain(self.current.iter().map(|file| Ok((CURRENT.to_owned(), file.try_clone()?))))
    }

    /// `visit` gets each line with its line break, if it has one.
    pub(super) fn forwards<B>(
        &self,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        let mut line = Vec::new();
        for file in self.files() {
            let mut reader = BufReader::with_capacity(BLOCK_BYTES as usize, file?.1);
            reader.rewind()?;
            while reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
                if let ControlFlow::Break(outcome) = visit(&line) {
                    return Ok(Some(outcome));
                }
                line.clear();
            }
        }
        Ok(None)
    }

    /// `visit` gets each line without its line break.
    pub(super) fn backwards(
        &self,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> io::Result<()> {
        for file in self.files().rev() {
            let file = file?.1;
            let (mut end, mut rest) = (file.metadata()?.len(), Vec::new());
            while end > 0 {
                let start = end.saturating_sub(BLOCK_BYTES);
                let mut block = vec![0; (end - start) as usize];
                file.read_exact_at(&mut block, start)?;
                block.append(&mut rest);
                let mut lines = block.split(|byte| *byte == b'\n');
                // The first may have begun in the block before.
                if start > 0 {
                    rest = lines.next().unwrap_or_default().to_vec();
                    rest.truncate(MAX_LINE_BYTES as usize);
                }
                if lines.rev().try_for_each(&mut visit).is_break() {
                    return Ok(());
                }
                end = start;
            }
        }
        Ok(())
    }
}
