//! The thread that waits for the disk, so that no call does unless its line must be there first.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::AuditError;
use super::writer::Writer;

const INTERVAL: Duration = Duration::from_millis(250);

pub type Request = oneshot::Sender<Result<(), AuditError>>;

/// Requests that arrive during one sync share the next.
pub fn serve(writer: &Mutex<Writer>, requests: &Receiver<Request>) {
    let mut synced_through = 0;
    loop {
        let first = requests.recv_timeout(INTERVAL);
        let is_last = matches!(first, Err(RecvTimeoutError::Disconnected));
        let waiting: Vec<_> =
            first.into_iter().chain(requests.try_iter().take(requests.len())).collect();
        let (file, written_through) = writer.lock().progress();
        let outcome = if written_through == synced_through {
            Ok(())
        } else {
            file.sync_data().map_err(AuditError::from_cause)
        };
        match &outcome {
            Ok(()) => synced_through = written_through,
            Err(error) => tracing::error!("{error}"),
        }
        if let Err(error) = writer.lock().rotate_if_full() {
            tracing::debug!(%error, "cannot start a new file of the audit log");
        }
        waiting.into_iter().for_each(|reply| drop(reply.send(outcome.clone())));
        if is_last {
            return;
        }
    }
}
