//! The thread that waits for the disk, so that no call does unless its line must be there first.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::AuditError;
use super::writer::Writer;

const INTERVAL: Duration = Duration::from_millis(250);

pub struct Request {
    /// The current file is then closed, though it is not full.
    pub closes_file: bool,
    pub reply: oneshot::Sender<Result<(), AuditError>>,
}

/// Requests that arrive during one sync share the next.
pub fn serve(writer: &Mutex<Writer>, requests: &Receiver<Request>) {
    let mut synced_through = 0;
    loop {
        let first = requests.recv_timeout(INTERVAL);
        let is_last = matches!(first, Err(RecvTimeoutError::Disconnected));
        let waiting: Vec<_> =
            first.into_iter().chain(requests.try_iter().take(requests.len())).collect();
        let (file, written_through) = writer.lock().progress();
        let synced = if written_through == synced_through { Ok(()) } else { file.sync_data() };
        synced_through = written_through;
        if let Err(error) = &synced {
            tracing::error!(%error, "cannot sync the audit log; calls are refused until a restart");
        }
        let mut writer = writer.lock();
        let outcome = writer.note_sync(synced).map_err(AuditError::from);
        if (writer.is_full() || waiting.iter().any(|request| request.closes_file))
            && let Err(error) = writer.rotate()
        {
            tracing::debug!(%error, "cannot start a new file of the audit log");
        }
        drop(writer);
        waiting.into_iter().for_each(|request| drop(request.reply.send(outcome.clone())));
        if is_last {
            return;
        }
    }
}
