//! The hash-chained log of every call.
//!
//! Each line is a JSON object that ends with `"prev"`, the hash of the line before, and `"hash"`,
//! the SHA-256 of its own bytes up to the comma before that member.

mod chain;
pub mod checkpoint;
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
use parking_lot::Mutex;
pub use segments::{Segments, whole_lines};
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
#[error("the audit log cannot be written: {0}")]
pub struct AuditError(String);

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
    pub fn open(dir: &Path, file_bytes: u64) -> io::Result<Self> {
        let path = dir.join(segments::CURRENT);
        let writer = keyward_base::files::create_dir(dir, keyward_base::files::PRIVATE_DIR)
            .and_then(|()| Writer::open(&path, file_bytes));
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
        let object = printable_json(object.map_err(AuditError::from_cause)?);
        self.writer.lock().append(object.as_bytes()).map_err(AuditError::from_cause)
    }

    /// The last line that this agent wrote.
    pub fn head(&self) -> Head {
        self.writer.lock().head.clone()
    }

    /// The same, once it is on disk.
    pub async fn sync(&self) -> Result<Head, AuditError> {
        let (head, (reply, outcome)) = (self.head(), oneshot::channel());
        let queued = self.requests.lock().as_ref().and_then(|queue| queue.try_send(reply).ok());
        queued.ok_or_else(|| AuditError("its queue is full".into()))?;
        outcome.await.map_err(|_| AuditError("it has been closed".into()))?.map(|()| head)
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

impl AuditError {
    fn from_cause(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    impl AuditLog {
        async fn verify(&self) -> Result<Head, VerifyError> {
            let last = Some(self.head());
            verify(&self.dir, &Expectations { last, ..Default::default() })
                .map(|verified| verified.head)
        }
    }

    async fn log_with(dir: &Path, count: usize) -> AuditLog {
        let log = AuditLog::open(dir, 1 << 20).unwrap();
        for index in 0..count {
            let entry = Entry { action: format!("call {index}\n\"}}"), ..Entry::default() };
            log.record(Timestamp::UNIX_EPOCH, &entry).await.unwrap();
        }
        log
    }

    #[tokio::test]
    async fn the_chain_continues_after_a_restart_and_a_torn_line() {
        let dir = tempfile::tempdir().unwrap();
        log_with(dir.path(), 2).await.close().await;
        let path = dir.path().join(segments::CURRENT);
        fs::write(&path, [fs::read(&path).unwrap(), b"{\"seq\":3,\"ti".to_vec()].concat()).unwrap();
        assert_eq!(log_with(dir.path(), 2).await.verify().await.unwrap().seq, 4);
        assert_eq!(fs::read(path.with_extension("torn")).unwrap(), b"{\"seq\":3,\"ti\n");
    }

    #[tokio::test]
    async fn every_change_to_the_file_is_found() {
        let dir = tempfile::tempdir().unwrap();
        let log = log_with(dir.path(), 3).await;
        let path = dir.path().join(segments::CURRENT);
        let original = fs::read_to_string(&path).unwrap();
        let lines: Vec<_> = original.split_inclusive('\n').collect();
        for (changed, cause) in [
            (original.replace("call 1", "call 9"), "line 2"),
            (original.replace("call 2", "call 9"), "line 3"),
            ([lines[0], lines[2]].concat(), "line 2"),
            ([lines[1], lines[2]].concat(), "line 1"),
            ([lines[0], lines[2], lines[1]].concat(), "line 2"),
            ([lines[0], lines[1]].concat(), "ends after line 2"),
        ] {
            fs::write(&path, changed).unwrap();
            let message = log.verify().await.unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }

        let other = tempfile::tempdir().unwrap();
        let rebuilt = log_with(other.path(), 2).await;
        rebuilt.record(Timestamp::UNIX_EPOCH, &Entry::default()).await.unwrap();
        fs::copy(other.path().join(segments::CURRENT), &path).unwrap();
        assert!(log.verify().await.unwrap_err().to_string().contains("rebuilt"));
    }
}
