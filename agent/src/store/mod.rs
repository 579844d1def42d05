//! The database: transactions, group commit and migrations.
//!
//! Services see [`Tx`] and write SQL that SQLite and PostgreSQL both accept, with `$1` parameters.

mod cache;
mod copies;
mod lock;
mod migrations;
mod sql;
mod writer;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};
use tokio::sync::Semaphore;

pub use cache::Cache;
pub use copies::inspect;
pub use lock::DataDir;
pub use sql::{Column, Json, Param, Row, Tx, Value};

use crate::files;
use crate::sync::lock;

pub const DATABASE_FILE: &str = "keyward.db";
/// Holds a backup until all of it is in place.
pub const RESTORING_FOLDER: &str = "restoring";
const LOCK_WAIT: Duration = Duration::from_secs(2);
const TRACES_OF_USE: [&str; 2] = ["keyward.db-wal", "audit/audit.jsonl"];
const READERS: usize = 4;
const READER_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// Nothing was done; retry shortly.
    #[error("the database is busy")]
    Busy,
    #[error("the database's disk is full")]
    Full,
    #[error(
        "the database has format {found}, and this version of keyward knows up to {known}; upgrade keyward"
    )]
    TooNew { found: usize, known: usize },
    #[error("database: {0}")]
    Failed(String),
}

impl StoreError {
    /// A stored value that the agent cannot have written.
    pub fn corrupt(cause: impl std::fmt::Display) -> Self {
        Self::Failed(format!("a stored value is damaged: {cause}"))
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DiskFull) => Self::Full,
            Some(rusqlite::ErrorCode::DatabaseBusy) => Self::Busy,
            _ => Self::Failed(error.to_string()),
        }
    }
}

#[derive(Clone)]
pub struct Store {
    writer: Arc<writer::Writer>,
    readers: Arc<Readers>,
}

struct Readers {
    path: PathBuf,
    idle: Mutex<Vec<Connection>>,
    turns: Arc<Semaphore>,
}

impl Store {
    /// Opens or creates the database, and brings it to the current format.
    pub fn open(dir: &DataDir) -> Result<Self, StoreError> {
        let path = dir.path().join(DATABASE_FILE);
        if !path.exists() {
            check_is_unused(dir.path())?;
            // Made here so that it is private; SQLite gives its side files the same mode.
            let created =
                File::options().write(true).create_new(true).mode(files::PRIVATE_FILE).open(&path);
            created
                .and_then(|_| files::sync_parent(&path))
                .map_err(|cause| StoreError::Failed(cause.to_string()))?;
        }
        copies::remove_abandoned_snapshots(dir.path());
        let connection = connect(&path)?;
        migrations::check_is_known(&connection)?;
        // `secure_delete` overwrites removed rows: a TPM key's only copy is such a row.
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON;
             PRAGMA temp_store = MEMORY; PRAGMA cache_size = -8192; PRAGMA wal_autocheckpoint = 4000;")?;
        migrations::apply(&connection)?;
        let readers =
            Readers { path, idle: Mutex::default(), turns: Arc::new(Semaphore::new(READERS)) };
        Ok(Self {
            writer: Arc::new(writer::Writer::start(connection)?),
            readers: Arc::new(readers),
        })
    }

    /// Runs `work` on one snapshot. It does not wait for writers.
    pub async fn read<T, E>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let turn =
            tokio::time::timeout(READER_WAIT, self.readers.turns.clone().acquire_owned()).await;
        let turn = turn.ok().and_then(Result::ok).ok_or(StoreError::Busy)?;
        let readers = self.readers.clone();
        // The turn lasts until the result is taken, so that large ones cannot pile up.
        let reading = tokio::task::spawn_blocking(move || (readers.run(work), turn));
        reading.await.map_err(|cause| StoreError::Failed(cause.to_string()))?.0
    }

    /// As [`Store::read`], for a few rows by key: too quick to be worth another thread.
    pub async fn look_up<T, E>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        if self.readers.turns.is_closed() {
            Err(StoreError::Busy.into())
        } else {
            self.readers.run(work)
        }
    }

    /// Changes with every commit. `None` while one is under way.
    async fn generation(&self) -> Result<Option<u64>, StoreError> {
        Ok(self.writer.generation())
    }

    /// Runs `work` atomically, and returns once its commit is on disk. An error undoes all of it.
    pub async fn write<T, E>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.writer.submit(work).await
    }

    pub fn queued(&self) -> usize {
        self.writer.queued()
    }

    /// A compact copy of one snapshot, in a file that has no name. Writers go on meanwhile.
    pub async fn snapshot(&self) -> Result<File, StoreError> {
        let path = self.readers.path.clone();
        tokio::task::spawn_blocking(move || copies::snapshot(&path))
            .await
            .map_err(|cause| StoreError::Failed(cause.to_string()))?
    }

    /// Empties the write-ahead log, so that deleted rows are in no file any more.
    pub async fn scrub(&self) -> Result<(), StoreError> {
        self.writer.scrub().await
    }

    /// Scrubs if anything has been erased. A long read can put that off, until a job tries again.
    pub async fn scrub_erased(&self) {
        if self.writer.log_holds_erased()
            && let Err(error) = self.scrub().await
        {
            tracing::debug!(%error, "erased rows stay in the write-ahead log for now");
        }
    }

    /// Fails if the database cannot be read, or if the last commit failed.
    pub async fn health(&self) -> Result<(), StoreError> {
        if self.writer.last_commit_failed() {
            self.write(migrations::touch).await?;
        }
        self.read(migrations::version).await.map(drop)
    }

    /// Finishes the queued writes and closes the database. Later calls answer `Busy`.
    pub async fn close(&self) {
        self.readers.turns.close();
        lock(&self.readers.idle).clear();
        self.writer.close().await;
    }
}

impl Readers {
    fn run<T, E: From<StoreError>>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let idle = lock(&self.idle).pop();
        let connection = idle.map_or_else(|| self.connect(), Ok)?;
        let tx = Tx::new(&connection);
        tx.execute("BEGIN", &[])?;
        let outcome = work(&tx);
        if tx.execute("ROLLBACK", &[]).is_ok() {
            lock(&self.idle).push(connection);
        }
        outcome
    }

    fn connect(&self) -> Result<Connection, StoreError> {
        let connection = connect(&self.path)?;
        connection.execute_batch("PRAGMA query_only = ON")?;
        Ok(connection)
    }
}

/// For a directory without a database: fails if one should be there.
pub fn check_is_unused(dir: &Path) -> Result<(), StoreError> {
    if dir.join(RESTORING_FOLDER).exists() {
        return Err(StoreError::Failed("a restore was interrupted here; run it again".into()));
    }
    match TRACES_OF_USE
        .iter()
        .find(|name| dir.join(name).metadata().is_ok_and(|file| file.len() > 0))
    {
        Some(trace) => Err(StoreError::Failed(format!(
            "{DATABASE_FILE} is missing, though {trace} shows that there was one; restore it, or use an empty directory"
        ))),
        None => Ok(()),
    }
}

fn connect(path: &Path) -> Result<Connection, StoreError> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(LOCK_WAIT)?;
    connection.set_prepared_statement_cache_capacity(256);
    Ok(connection)
}

#[cfg(test)]
mod tests;
