//! The hash-chained log of every call.
//!
//! Each line is a JSON object that ends with `"prev"`, the hash of the line before, and `"hash"`,
//! the SHA-256 of its own bytes up to the comma before that member.

mod chain;
pub mod checkpoint;
mod loss;
pub mod pruning;
mod recovery;
pub mod search;
mod segments;
mod syncer;
mod verify;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

pub use chain::Head;
use crossbeam_channel::Sender;
use jiff::Timestamp;
use keyward_base::text::printable_json;
pub use loss::{Gap, Loss};
use parking_lot::Mutex;
pub use recovery::ends_in_zeros;
pub use segments::{Segments, folder_bytes};
use serde::Serialize;
use tokio::sync::oneshot;
pub use verify::{Expectations, Verified, VerifyError, verify};
use writer::Writer;

/// In the data directory.
pub const FOLDER: &str = "audit";
const QUEUE_LENGTH: usize = 4096;

/// What one line says. No member may hold a secret value.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, Serialize)]
pub struct Entry {
    pub request_id: String,
    pub caller: String,
    /// The id of the access key or token that was presented.
    pub credential: Option<String>,
    pub source: String,
    pub region: Option<String>,
    pub action: String,
    pub resource: Option<String>,
    pub outcome: Outcome,
    pub error: Option<&'static str>,
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub details: BTreeMap<&'static str, String>,
    #[serde(skip)]
    pub reserve: Reserve,
}

/// How much a line may use of the room that is kept for a full disk.
#[derive(Clone, Copy, Debug, Default)]
pub enum Reserve {
    #[default]
    None,
    /// For what is asked again and again, and must leave room for the remedy.
    Half,
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// A change was allowed and is about to be made. This line is on disk before it is.
    #[default]
    Started,
    Success,
    Denied,
    Error,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("the audit log cannot be written: {cause}")]
pub struct AuditError {
    cause: String,
    pub is_disk_full: bool,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Started => "started",
            Self::Success => "success",
            Self::Denied => "denied",
            Self::Error => "error",
        }
    }
}

pub struct AuditLog {
    pub dir: PathBuf,
    writer: Arc<Mutex<Writer>>,
    requests: Mutex<Option<Sender<syncer::Request>>>,
    thread: Mutex<Option<std::thread::JoinHandle<()>>>,
}

impl AuditLog {
    /// Continues the chain in `dir`, in files of about `file_bytes`.
    ///
    /// If it ends before the line `signed`, it goes on after that one, and a [`Loss`] is noted.
    pub fn open(dir: &Path, file_bytes: u64, signed: Option<Head>) -> io::Result<Self> {
        let path = dir.join(segments::CURRENT);
        let writer = keyward_base::files::create_dir(dir, keyward_base::files::PRIVATE_DIR)
            .and_then(|()| Writer::open(&path, file_bytes, signed));
        let writer = Arc::new(Mutex::new(writer.map_err(|cause| {
            io::Error::new(cause.kind(), format!("audit log {}: {cause}", path.display()))
        })?));
        let ((requests, received), shared) =
            (crossbeam_channel::bounded(QUEUE_LENGTH), writer.clone());
        let thread = std::thread::Builder::new()
            .name("audit-syncer".into())
            .spawn(move || syncer::serve(&shared, &received))?;
        Ok(Self {
            dir: dir.to_owned(),
            writer,
            requests: Mutex::new(Some(requests)),
            thread: Mutex::new(Some(thread)),
        })
    }

    /// Writes the line at once. The future ends when the line is as safe as it has to be.
    ///
    /// A `Started` line is synced first; any other survives a crash of the agent at once, and a
    /// power cut within a second.
    pub fn record(
        &self,
        time: Timestamp,
        entry: &Entry,
    ) -> impl Future<Output = Result<(), AuditError>> + use<'_> {
        let must_sync = self
            .append(time, entry)
            .map(|has_filled_file| has_filled_file || entry.outcome == Outcome::Started);
        async move { if must_sync? { self.sync().await.map(drop) } else { Ok(()) } }
    }

    /// Returns whether the line has filled its file.
    fn append(&self, time: Timestamp, entry: &Entry) -> Result<bool, AuditError> {
        #[derive(Serialize)]
        struct Timed<'a> {
            time: fmt::Arguments<'a>,
            #[serde(flatten)]
            entry: &'a Entry,
        }
        let object = serde_json::to_string(&Timed { time: format_args!("{time:.3}"), entry });
        let object = printable_json(object.map_err(io::Error::from)?);
        Ok(self.writer.lock().append(object.as_bytes(), entry.reserve)?)
    }

    /// Fails if an ordinary line could not be written now.
    pub fn health(&self) -> Result<(), AuditError> {
        Ok(self.writer.lock().health()?)
    }

    /// The last line that this agent wrote.
    pub fn head(&self) -> Head {
        self.writer.lock().head.clone()
    }

    /// The same, once it is on disk.
    pub async fn sync(&self) -> Result<Head, AuditError> {
        let head = self.head();
        self.ask_syncer(false).await.map(|()| head)
    }

    /// Goes on in a new file, if the disk has room for one.
    pub async fn rotate(&self) -> Result<(), AuditError> {
        self.ask_syncer(true).await
    }

    async fn ask_syncer(&self, closes_file: bool) -> Result<(), AuditError> {
        let (reply, outcome) = oneshot::channel();
        let request = syncer::Request { closes_file, reply };
        let queued = self.requests.lock().as_ref().and_then(|queue| queue.try_send(request).ok());
        queued.ok_or_else(|| io::Error::other("its queue is full"))?;
        outcome.await.map_err(|_| io::Error::other("it has been closed"))?
    }

    pub fn queued(&self) -> usize {
        self.requests.lock().as_ref().map_or(0, Sender::len)
    }

    /// Syncs what has been written. Later records fail.
    pub async fn close(&self) {
        self.writer.lock().is_closed = true;
        self.requests.lock().take();
        let thread = self.thread.lock().take();
        let _ = tokio::task::spawn_blocking(|| thread.map(std::thread::JoinHandle::join)).await;
    }
}

impl From<io::Error> for AuditError {
    fn from(error: io::Error) -> Self {
        let is_disk_full =
            matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
        Self { cause: error.to_string(), is_disk_full }
    }
}

#[cfg(test)]
mod tests;
