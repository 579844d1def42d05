//! Appends to the log's current file.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use keyward_base::files;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use super::{Head, Reserve, recovery, segments};

/// Lines that come faster than this share one look at what the path names.
const PATH_CHECK_INTERVAL: Duration = Duration::from_millis(1);
/// Allocated beyond the file's end, where no other program can take it.
const RESERVE_BYTES: u64 = 2 << 20;
const ALLOCATION_BYTES: u64 = 256 << 10;

pub struct Writer {
    pub head: Head,
    pub is_closed: bool,
    path: PathBuf,
    file: Arc<File>,
    length: u64,
    /// Where the room ends that the file has been given.
    allocated: u64,
    file_bytes: u64,
    path_checked_at: Option<Instant>,
    /// Part of a failed write may still be in the file, beyond `length`.
    is_damaged: bool,
    /// The kernel forgets what a failed sync did not write, so a later success would mean nothing.
    sync_failure: Option<String>,
    /// The length of the last line, if it could not be written.
    unwritten_bytes: Option<usize>,
    line: Vec<u8>,
}

impl Writer {
    pub fn open(path: &Path, file_bytes: u64, signed: Option<Head>) -> io::Result<Self> {
        let file = open_for_append(path)?;
        Ok(Self {
            head: recovery::find_head(&file, path, signed)?,
            is_closed: false,
            path: path.to_owned(),
            length: file.metadata()?.len(),
            allocated: 0,
            file: Arc::new(file),
            file_bytes,
            path_checked_at: None,
            is_damaged: false,
            sync_failure: None,
            unwritten_bytes: None,
            line: Vec::new(),
        })
    }

    /// Appends all of the line or none. Returns whether it is the one that has filled the file.
    pub fn append(&mut self, object: &[u8], reserve: Reserve) -> io::Result<bool> {
        self.prepare(reserve)?;
        let (mut head, had_room) = (self.head.clone(), self.length < self.file_bytes);
        self.line.clear();
        head.append(object, &mut self.line);
        self.write_line()?;
        (self.head, self.length) = (head, self.length + self.line.len() as u64);
        Ok(had_room && self.length >= self.file_bytes)
    }

    /// Fails if an ordinary line could not be written now.
    pub fn health(&mut self) -> io::Result<()> {
        self.prepare(Reserve::None)?;
        // An agent that is out of the load balancer gets no call whose line would show a recovery.
        if let Some(bytes) = self.unwritten_bytes {
            self.line = vec![b' '; bytes];
            self.write_line()?;
            self.is_damaged = true;
        }
        self.cut_damage()
    }

    fn write_line(&mut self) -> io::Result<()> {
        let outcome = (&*self.file).write_all(&self.line);
        self.unwritten_bytes = outcome.is_err().then_some(self.line.len());
        self.is_damaged = outcome.is_err();
        let _ = self.cut_damage();
        outcome
    }

    fn prepare(&mut self, reserve: Reserve) -> io::Result<()> {
        if self.is_closed {
            return Err(io::Error::other("it has been closed"));
        }
        self.check_syncs()?;
        self.cut_damage()?;
        self.follow_path()?;
        self.keep_room(RESERVE_BYTES).or_else(|error| match reserve {
            Reserve::None => Err(error),
            Reserve::Half => self.keep_room(RESERVE_BYTES / 2),
            Reserve::All => Ok(()),
        })
    }

    /// The current file, and the last line in it. Every earlier file has been synced.
    pub fn progress(&self) -> (Arc<File>, u64) {
        (self.file.clone(), self.head.seq)
    }

    /// Takes the outcome of every sync of the file. Fails from the first failure on.
    pub fn note_sync(&mut self, outcome: io::Result<()>) -> io::Result<()> {
        if let Err(error) = outcome {
            self.sync_failure.get_or_insert(format!("the disk failed to sync it ({error})"));
        }
        self.check_syncs()
    }

    pub fn is_full(&self) -> bool {
        self.length >= self.file_bytes
    }

    /// For the thread that syncs: the kernel reports a failure to only one of two syncs at once.
    pub fn rotate(&mut self) -> io::Result<()> {
        self.path_checked_at = None;
        // On a full disk the file stays open, since the reserve is part of it.
        self.prepare(Reserve::None)?;
        if self.length > 0 {
            self.note_sync(self.file.sync_data())?;
            files::rename_new(
                &self.path,
                &self.path.with_file_name(segments::closed_name(self.head.seq)),
            )?;
            // This gives the reserve back.
            self.file.set_len(self.length)?;
            self.reopen()?;
        }
        Ok(())
    }

    fn check_syncs(&self) -> io::Result<()> {
        self.sync_failure.as_ref().map_or(Ok(()), |cause| Err(io::Error::other(cause.clone())))
    }

    fn keep_room(&mut self, bytes: u64) -> io::Result<()> {
        if self.length + bytes > self.allocated {
            let (start, bytes) = (self.length.cast_signed(), bytes + ALLOCATION_BYTES);
            match fallocate(
                &*self.file,
                FallocateFlags::FALLOC_FL_KEEP_SIZE,
                start,
                bytes.cast_signed(),
            ) {
                Err(error @ (Errno::ENOSPC | Errno::EDQUOT)) => return Err(error.into()),
                // A file system that cannot allocate ahead has no reserve.
                _ => self.allocated = self.length + bytes,
            }
        }
        Ok(())
    }

    /// Lines must not vanish into a file that has been deleted or replaced.
    fn follow_path(&mut self) -> io::Result<()> {
        if self.path_checked_at.is_some_and(|time| time.elapsed() < PATH_CHECK_INTERVAL) {
            return Ok(());
        }
        let (open, had_lines) = (self.file.metadata()?, self.length > 0);
        if open.len() < self.length {
            self.allocated = 0;
        }
        self.length = open.len();
        let is_same = fs::metadata(&self.path)
            .is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino()));
        if !is_same {
            self.note_sync(self.file.sync_data())?;
            self.reopen()?;
            tracing::warn!(path = ?self.path, "the audit log was moved or replaced; continuing \
                its chain in the new file");
        }
        if self.length == 0 && (had_lines || !is_same) {
            recovery::note_replacement(self.path.parent().unwrap_or(&self.path), &self.head)?;
        }
        self.path_checked_at = Some(Instant::now());
        Ok(())
    }

    fn reopen(&mut self) -> io::Result<()> {
        self.path_checked_at = None;
        self.file = open_for_append(&self.path)?.into();
        (self.length, self.allocated) = (self.file.metadata()?.len(), 0);
        let _ = self.keep_room(RESERVE_BYTES);
        Ok(())
    }

    fn cut_damage(&mut self) -> io::Result<()> {
        if self.is_damaged {
            self.file.set_len(self.length)?;
            (self.is_damaged, self.allocated) = (false, 0);
        }
        Ok(())
    }
}

pub(super) fn open_for_append(path: &Path) -> io::Result<File> {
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
