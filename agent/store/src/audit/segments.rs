//! The files of the log: the one being written, and the closed ones, named for their last line.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use keyward_base::files::{self, AtomicFile};
use serde::Deserialize;

use super::Head;
use super::chain::MAX_LINE_BYTES;

pub const CURRENT: &str = "audit.jsonl";
const COMPRESSED: &str = ".gz";
const BLOCK_BYTES: u64 = 64 << 10;

/// Oldest first. Rotating or compressing a file while they are read changes nothing.
pub struct Segments(pub(super) Vec<Segment>);

pub(super) enum Segment {
    /// The path is that of the uncompressed form, whichever form there is.
    Closed {
        last: u64,
        path: PathBuf,
    },
    Current(File),
}

/// What places a line in the log.
#[derive(Deserialize)]
pub(super) struct Link {
    pub seq: u64,
    pub time: Option<Timestamp>,
    pub prev: String,
}

pub(super) fn closed_name(last: u64) -> String {
    format!("audit-{last:016}.jsonl")
}

/// The length of a file without a line that is still being written.
fn whole_lines(file: &File) -> io::Result<u64> {
    let length = file.metadata()?.len();
    let start = length.saturating_sub(MAX_LINE_BYTES);
    let mut tail = vec![0; (length - start) as usize];
    file.read_exact_at(&mut tail, start)?;
    Ok(start + memchr::memrchr(b'\n', &tail).map_or(0, |newline| newline as u64 + 1))
}

/// Without parsing the rest of the line.
pub(super) fn number_of(line: &[u8]) -> Option<u64> {
    let rest = line.strip_prefix(b"{\"seq\":")?;
    std::str::from_utf8(&rest[..rest.iter().position(|byte| *byte == b',')?]).ok()?.parse().ok()
}

/// Of everything in the log's folder.
pub fn folder_bytes(dir: &Path) -> u64 {
    let files = fs::read_dir(dir).into_iter().flatten().flatten();
    files.filter_map(|entry| Some(entry.metadata().ok()?.len())).sum()
}

impl Link {
    pub fn of(line: &[u8]) -> Option<Self> {
        serde_json::from_slice(line).ok()
    }

    pub fn head_before(&self) -> Head {
        Head { seq: self.seq.saturating_sub(1), hash: self.prev.clone() }
    }
}

impl Segments {
    pub fn open(dir: &Path) -> io::Result<Self> {
        let current = match File::open(dir.join(CURRENT)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        let inode = current.as_ref().map(File::metadata).transpose()?.map(|file| file.ino());
        let mut numbers = std::collections::BTreeSet::<u64>::new();
        for entry in fs::read_dir(dir)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            let plain = name.strip_suffix(COMPRESSED).unwrap_or(&name);
            let digits = plain.strip_prefix("audit-").and_then(|rest| rest.strip_suffix(".jsonl"));
            numbers.extend(digits.and_then(|digits| digits.parse::<u64>().ok()));
        }
        // The file that was opened as the current one may have been closed since.
        let first = current.as_ref().and_then(|file| number_at(file, 0));
        let is_older = |(last, path): &(u64, PathBuf)| match path.metadata() {
            Ok(file) => Some(file.ino()) != inode,
            Err(_) => first.is_none_or(|first| *last < first),
        };
        let closed = numbers
            .into_iter()
            .map(|last| (last, dir.join(closed_name(last))))
            .take_while(is_older);
        let closed = closed.map(|(last, path)| Segment::Closed { last, path });
        Ok(Self(closed.chain(current.map(Segment::Current)).collect()))
    }

    /// Leaves out the files that end before this line.
    pub fn reaching(mut self, line: u64) -> Self {
        self.0.retain(|segment| segment.last().is_none_or(|last| last >= line));
        self
    }

    /// Each as it is stored, with its name and the length that is complete.
    pub fn files(&self) -> impl Iterator<Item = io::Result<(String, File, u64)>> {
        self.0.iter().map(|segment| {
            let (file, is_compressed) = segment.open()?;
            let name = segment.last().map_or(CURRENT.to_owned(), closed_name);
            Ok(match is_compressed {
                true => (name + COMPRESSED, file.try_clone()?, file.metadata()?.len()),
                false => (name, file.try_clone()?, whole_lines(&file)?),
            })
        })
    }

    /// `visit` gets each line with its line break, if it has one.
    pub(super) fn forwards<B>(
        &self,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        for segment in &self.0 {
            if let Some(outcome) = segment.visit_from(0, &mut visit)? {
                return Ok(Some(outcome));
            }
        }
        Ok(None)
    }
}

impl Segment {
    /// `None` for the current file.
    pub fn last(&self) -> Option<u64> {
        match self {
            Self::Closed { last, .. } => Some(*last),
            Self::Current(_) => None,
        }
    }

    pub fn is_compressed(&self) -> bool {
        matches!(self, Self::Closed { path, .. } if !path.exists())
    }

    pub fn bytes(&self) -> io::Result<u64> {
        Ok(self.open()?.0.metadata()?.len())
    }

    pub fn first_line(&self) -> io::Result<Option<Link>> {
        self.visit_from(0, |line| {
            Link::of(line).map_or(ControlFlow::Continue(()), ControlFlow::Break)
        })
    }

    /// Of a closed file.
    pub fn last_head(&self) -> io::Result<Option<Head>> {
        let (last, mut head) = (self.last().unwrap_or(0), None);
        self.visit_from(last, |line| {
            if number_of(line) == Some(last) {
                head = serde_json::from_slice(line).ok();
            }
            ControlFlow::<()>::Continue(())
        })?;
        Ok(head)
    }

    /// Starts at the line `first`, or at some line before it.
    pub fn visit_from<B>(
        &self,
        first: u64,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<B>,
    ) -> io::Result<Option<B>> {
        let (mut file, is_compressed) = self.open()?;
        let source: Box<dyn Read> = if is_compressed {
            Box::new(MultiGzDecoder::new(file))
        } else {
            let offset = offset_before(&file, first)?;
            file.seek(SeekFrom::Start(offset))?;
            Box::new(file)
        };
        let (mut reader, mut line) =
            (BufReader::with_capacity(BLOCK_BYTES as usize, source), Vec::new());
        let named = |cause: io::Error| {
            io::Error::new(
                cause.kind(),
                format!("{}: {cause}", self.last().map_or(CURRENT.into(), closed_name)),
            )
        };
        while reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).map_err(named)? > 0
        {
            if let ControlFlow::Break(outcome) = visit(&line) {
                return Ok(Some(outcome));
            }
            line.clear();
        }
        Ok(None)
    }

    /// Replaces a closed file by its gzip form, unless `is_stopped` comes to say so first.
    pub fn compress(&self, is_stopped: &dyn Fn() -> bool) -> io::Result<()> {
        let Self::Closed { path, .. } = self else { return Ok(()) };
        let (mut source, mut block) = (File::open(path)?, vec![0; BLOCK_BYTES as usize]);
        let target = AtomicFile::create(&compressed(path), files::PRIVATE_FILE)?;
        let mut encoder = GzEncoder::new(target, Compression::new(2));
        while let length @ 1.. = source.read(&mut block)? {
            if is_stopped() {
                return Ok(());
            }
            encoder.write_all(&block[..length])?;
        }
        encoder.finish()?.commit()?;
        fs::remove_file(path)
    }

    pub fn remove(&self) -> io::Result<()> {
        let Self::Closed { path, .. } = self else { return Ok(()) };
        let mut forms = [compressed(path), path.clone()].into_iter().filter(|form| form.exists());
        forms.try_for_each(fs::remove_file)
    }

    /// With whether it is compressed. A crash may have left both forms.
    fn open(&self) -> io::Result<(File, bool)> {
        match self {
            Self::Current(file) => Ok((file.try_clone()?, false)),
            Self::Closed { path, .. } => match File::open(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    Ok((File::open(compressed(path))?, true))
                }
                opened => Ok((opened?, false)),
            },
        }
    }
}

fn compressed(path: &Path) -> PathBuf {
    path.with_extension(format!("jsonl{COMPRESSED}"))
}

/// The start of the line `first`, or of one not far before it, by bisection.
fn offset_before(file: &File, first: u64) -> io::Result<u64> {
    let (mut low, mut high) = (0, if first == 0 { 0 } else { file.metadata()?.len() });
    let mut block = vec![0; BLOCK_BYTES as usize];
    while high.saturating_sub(low) > BLOCK_BYTES {
        let middle = low + (high - low) / 2;
        let length = file.read_at(&mut block, middle)?;
        let start =
            memchr::memchr(b'\n', &block[..length]).map(|newline| middle + newline as u64 + 1);
        match start.filter(|start| number_at(file, *start).is_some_and(|seq| seq <= first)) {
            Some(start) => low = start,
            None => high = middle,
        }
    }
    Ok(low)
}

fn number_at(file: &File, offset: u64) -> Option<u64> {
    let mut start = [0; 32];
    let length = file.read_at(&mut start, offset).ok()?;
    number_of(&start[..length])
}
