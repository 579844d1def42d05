//! Noticing that the database is damaged: when a statement runs into it, or by reading every page.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::InterruptHandle;

use super::connection::Connection;
use super::{Driver, Store, StoreError, Tx, sqlite};

/// The first sign of it. Damage does not heal, so it is kept until the store is opened again.
#[derive(Clone, Default)]
pub struct Damage(Arc<OnceLock<String>>);

impl Damage {
    pub fn note(&self, error: &StoreError) {
        if let StoreError::Damaged(cause) = error {
            self.0.get_or_init(|| cause.clone());
        }
    }

    pub fn check(&self) -> Result<(), StoreError> {
        self.0.get().map_or(Ok(()), |cause| Err(StoreError::Damaged(cause.clone())))
    }
}

#[derive(Default)]
pub struct PageChecks {
    /// When the last one ended, and how long it took. Held during a check.
    last: Arc<tokio::sync::Mutex<Option<(Instant, Duration)>>>,
    is_stopped: AtomicBool,
    running: Mutex<Option<InterruptHandle>>,
}

impl Store {
    /// Reads every page of SQLite's file, for [`Store::health`] to report on. It does nothing
    /// until `rest` times the duration of the last check has passed. It goes on if it is dropped.
    pub async fn check_pages(&self, rest: u32) {
        let Driver::Sqlite(dir) = self.driver.clone() else { return };
        let mut last = self.page_checks.last.clone().lock_owned().await;
        if last.is_some_and(|(ended, took)| ended.elapsed() < took * rest) {
            return;
        }
        let (checks, damage) = (self.page_checks.clone(), self.damage.clone());
        let check = tokio::task::spawn_blocking(move || {
            let started = Instant::now();
            let _ = checks.run(&dir).inspect_err(|error| damage.note(error));
            *last = Some((Instant::now(), started.elapsed()));
        });
        let _ = check.await;
    }
}

impl PageChecks {
    /// Returns once no check has the file open.
    pub async fn stop(&self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        // An interruption between two statements is lost, so it is repeated.
        while self.last.try_lock().is_err() {
            self.running.lock().iter().for_each(InterruptHandle::interrupt);
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// On a new connection, whose cache hides nothing.
    fn run(&self, dir: &Path) -> Result<(), StoreError> {
        if self.is_stopped.load(Ordering::SeqCst) {
            return Ok(());
        }
        let connection = sqlite::reader(dir)?;
        *self.running.lock() = Some(connection.interrupt_handle());
        // A table at a time, since the write-ahead log cannot be emptied during a read.
        for table in connection.tables()? {
            let verdict = Tx::new(&connection)
                .value::<String>("SELECT * FROM pragma_quick_check($1)", &[&table])?;
            if verdict.is_some_and(|verdict| verdict != "ok") {
                return Err(StoreError::Damaged(format!(
                    "a page of the table {table} cannot be read"
                )));
            }
        }
        Ok(())
    }
}
