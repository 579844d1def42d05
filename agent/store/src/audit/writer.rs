//! Appends to the log's current file.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use keyward_base::files;

use super::chain::{Head, MAX_LINE_BYTES};
use super::segments;

/// Lines that come faster than this share one look at what the path names.
const PATH_CHECK_INTERVAL: Duration = Duration::from_millis(1);

pub struct Writer {
    pub head: Head,
    pub is_closed: bool,
    path: PathBuf,
    file: Arc<File>,
    length: u64,
    file_bytes: u64,
    path_checked_at: Option<Instant>,
    /// Part of a failed write may still be in the file, beyond `length`.
    is_damaged: bool,
    line: Vec<u8>,
}

impl Writer {
    pub fn open(path: &Path, file_bytes: u64) -> io::Result<Self> {
        let file = open_for_append(path)?;
        let mut head = recover_head(&file, path)?;
        // A crash may have come between a rotation and the next line.
        if let Some((_, full)) =
            segments::full_ones(path.parent().unwrap_or(path))?.last().filter(|_| head.seq == 0)
        {
            head = recover_head(&File::open(full)?, full)?;
        }
        Ok(Self {
            head,
            is_closed: false,
            path: path.to_owned(),
            length: file.metadata()?.len(),
            file: Arc::new(file),
            file_bytes,
            path_checked_at: None,
            is_damaged: false,
            line: Vec::new(),
        })
    }

    /// Appends all of the line or none. Returns whether it is the one that has filled the file.
    pub fn append(&mut self, object: &[u8]) -> io::Result<bool> {
        if self.is_closed {
            return Err(io::Error::other("it has been closed"));
        }
        self.cut_damage()?;
        self.follow_path()?;
        let (mut head, had_room) = (self.head.clone(), self.length < self.file_bytes);
        self.line.clear();
        head.append(object, &mut self.line);
        if let Err(error) = (&*self.file).write_all(&self.line) {
            self.is_damaged = true;
            let _ = self.cut_damage();
            return Err(error);
        }
        (self.head, self.length) = (head, self.length + self.line.len() as u64);
        Ok(had_room && self.length >= self.file_bytes)
    }

    /// The current file, and the last line in it. Every earlier file has been synced.
    pub fn progress(&self) -> (Arc<File>, u64) {
        (self.file.clone(), self.head.seq)
    }

    pub fn rotate_if_full(&mut self) -> io::Result<()> {
        if self.length >= self.file_bytes {
            self.cut_damage()?;
            self.file.sync_data()?;
            self.path_checked_at = None;
            files::rename_new(
                &self.path,
                &self.path.with_file_name(segments::full_name(self.head.seq)),
            )?;
            (self.file, self.length) = (open_for_append(&self.path)?.into(), 0);
        }
        Ok(())
    }

    /// Lines must not vanish into a file that has been deleted or replaced.
    fn follow_path(&mut self) -> io::Result<()> {
        if self.path_checked_at.is_some_and(|time| time.elapsed() < PATH_CHECK_INTERVAL) {
            return Ok(());
        }
        let open = self.file.metadata()?;
        self.length = open.len();
        if !fs::metadata(&self.path)
            .is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino()))
        {
            self.file.sync_data()?;
            self.file = open_for_append(&self.path)?.into();
            self.length = self.file.metadata()?.len();
            tracing::warn!(path = ?self.path, "the audit log was moved or replaced; continuing \
                its chain in the new file");
        }
        self.path_checked_at = Some(Instant::now());
        Ok(())
    }

    fn cut_damage(&mut self) -> io::Result<()> {
        if self.is_damaged {
            self.file.set_len(self.length)?;
            self.is_damaged = false;
        }
        Ok(())
    }
}

fn open_for_append(path: &Path) -> io::Result<File> {
    let file = File::options()
        .read(true)
        .append(true)
        .create(true)
        .mode(files::PRIVATE_FILE)
        .open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    files::sync_parent(path)?;
    Ok(file)
}

/// Finds the last record. A line that a crash cut short is moved to a file of its own.
fn recover_head(file: &File, path: &Path) -> io::Result<Head> {
    let length = file.metadata()?.len();
    let start = length.saturating_sub(MAX_LINE_BYTES);
    let mut tail = vec![0; (length - start) as usize];
    file.read_exact_at(&mut tail, start)?;

    let (whole, torn) = tail
        .split_at(tail.iter().rposition(|byte| *byte == b'\n').map_or(0, |newline| newline + 1));
    let head = match whole
        .rsplit(|byte| *byte == b'\n')
        .find_map(|line| serde_json::from_slice(line).ok())
    {
        Some(head) => head,
        None if whole.is_empty() && start == 0 => Head::start(),
        None => {
            return Err(io::Error::other(
                "its end holds no record; move it aside to start a new chain",
            ));
        }
    };
    if !torn.is_empty() {
        let mut kept = open_for_append(&path.with_extension("torn"))?;
        kept.write_all(&[torn, b"\n"].concat())?;
        kept.sync_data()?;
        file.set_len(start + whole.len() as u64)?;
        tracing::warn!(?path, "moved an unfinished last line out of the audit log");
    }
    Ok(head)
}
