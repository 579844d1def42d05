//! The one thread that appends to the log. Lines that arrive together share a write and a sync.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use tokio::sync::oneshot;

use super::chain::{Head, MAX_LINE_BYTES};
use super::{AuditError, segments};
use crate::files;

const MAX_BATCH: usize = 512;
const SYNC_DELAY: Duration = Duration::from_millis(500);

pub struct Job {
    /// Without one, the job only asks for the head.
    pub object: Option<Vec<u8>>,
    pub sync: bool,
    pub reply: oneshot::Sender<Result<Head, AuditError>>,
}

pub struct Writer {
    path: PathBuf,
    file: File,
    file_bytes: u64,
    head: Head,
    sync_due: Option<Instant>,
    /// The length to go back to, while part of a failed write may still be in the file.
    damaged_from: Option<u64>,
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
            path: path.to_owned(),
            file,
            file_bytes,
            head,
            sync_due: None,
            damaged_from: None,
        })
    }

    pub fn serve(mut self, jobs: &Receiver<Job>) {
        loop {
            match self
                .sync_due
                .map_or_else(|| jobs.recv().map_err(Into::into), |due| jobs.recv_deadline(due))
            {
                Ok(first) => self.write_batch(
                    [first].into_iter().chain(jobs.try_iter().take(MAX_BATCH - 1)).collect(),
                ),
                Err(RecvTimeoutError::Timeout) => self.sync_or_warn(),
                Err(RecvTimeoutError::Disconnected) => return self.sync_or_warn(),
            }
        }
    }

    fn write_batch(&mut self, batch: Vec<Job>) {
        let (mut head, mut lines) = (self.head.clone(), Vec::new());
        batch
            .iter()
            .filter_map(|job| job.object.as_ref())
            .for_each(|object| head.append(object, &mut lines));
        let sync = batch.iter().any(|job| job.sync)
            || self.sync_due.is_some_and(|due| due <= Instant::now());
        let outcome =
            self.append(&lines, sync).map_err(|cause| AuditError(cause.to_string())).map(|()| {
                self.head = head;
                self.head.clone()
            });
        batch.into_iter().for_each(|job| drop(job.reply.send(outcome.clone())));
    }

    /// Appends all of `lines` or none.
    fn append(&mut self, lines: &[u8], sync: bool) -> io::Result<()> {
        self.cut_damage()?;
        let mut length = self.follow_path()?;
        if length >= self.file_bytes && !lines.is_empty() {
            self.rotate()?;
            length = 0;
        }
        self.damaged_from = Some(length);
        let written = self
            .file
            .write_all(lines)
            .and_then(|()| if sync { self.file.sync_data() } else { Ok(()) });
        if written.is_err() {
            let _ = self.cut_damage();
            return written;
        }
        self.damaged_from = None;
        self.sync_due =
            (!sync).then(|| self.sync_due.unwrap_or_else(|| Instant::now() + SYNC_DELAY));
        Ok(())
    }

    fn rotate(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        files::rename_new(
            &self.path,
            &self.path.with_file_name(segments::full_name(self.head.seq)),
        )?;
        self.file = open_for_append(&self.path)?;
        Ok(())
    }

    /// Lines must not vanish into a file that has been deleted or replaced. Returns the length.
    fn follow_path(&mut self) -> io::Result<u64> {
        let open = self.file.metadata()?;
        if fs::metadata(&self.path)
            .is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino()))
        {
            return Ok(open.len());
        }
        self.file = open_for_append(&self.path)?;
        tracing::warn!(path = ?self.path, "the audit log was moved or replaced; continuing its chain in the new file");
        Ok(self.file.metadata()?.len())
    }

    fn cut_damage(&mut self) -> io::Result<()> {
        if let Some(length) = self.damaged_from {
            self.file.set_len(length)?;
            self.damaged_from = None;
        }
        Ok(())
    }

    fn sync_or_warn(&mut self) {
        self.sync_due = None;
        if let Err(error) = self.file.sync_data() {
            tracing::error!(%error, "cannot sync the audit log");
        }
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
