//! The database: transactions, group commit and migrations.
//!
//! Services see [`Tx`] and write SQL that SQLite and PostgreSQL both accept, with `$1` parameters.

pub mod audit;
mod batch;
mod cache;
mod changes;
mod connection;
mod integrity;
mod lock;
mod membership;
mod migrations;
mod moving;
mod postgres;
mod readers;
mod sql;
mod sqlite;
mod transfer;
mod values;
mod work;
mod writer;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

pub use batch::Batch;
pub use cache::Cache;
use connection::Connection;
use integrity::{Damage, PageChecks};
pub use lock::DataDir;
pub use membership::{MEMBERSHIP_FILE, check_is_not_shared};
pub use moving::{MOVED_FILE, move_to_postgres};
pub use postgres::{Lease, PostgresSettings, Shared, inspect_shared};
use readers::Readers;
pub use sql::{Row, Tx};
pub use sqlite::{DATABASE_FILE, RESTORING_FOLDER, holds_data, inspect, salvage};
pub use values::{Column, Json, Param, Value};
use work::{Outcome, Work};
use writer::Writer;

const SQLITE_READERS: usize = 4;
const PUBLIC_READERS: usize = 2;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// Nothing was done; retry shortly.
    #[error("the database is busy")]
    Busy,
    #[error("the database's disk is full")]
    Full,
    /// A write that was under way may or may not have been committed.
    #[error("the database is out of reach: {0}")]
    Unreachable(String),
    #[error("a name or path is too long for PostgreSQL, which indexes up to about 2,600 bytes")]
    NameTooLong,
    #[error(
        "the database has format {found}, and this version of keyward knows up to {known}; \
         upgrade keyward"
    )]
    TooNew { found: usize, known: usize },
    #[error("the database is damaged: {0}")]
    Damaged(String),
    #[error("database: {0}")]
    Failed(String),
}

impl StoreError {
    fn failed(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
    }

    /// A stored value that the agent cannot have written.
    pub fn corrupt(cause: impl std::fmt::Display) -> Self {
        Self::Failed(format!("a stored value is damaged: {cause}"))
    }
}

#[derive(Clone)]
pub struct Store {
    driver: Driver,
    writer: Arc<Writer>,
    readers: Arc<Readers>,
    public_readers: Arc<Readers>,
    damage: Damage,
    page_checks: Arc<PageChecks>,
}

#[derive(Clone)]
enum Driver {
    /// With the data directory.
    Sqlite(Arc<Path>),
    Postgres(Arc<Shared>),
}

impl Driver {
    fn reader(&self) -> Result<Box<dyn Connection>, StoreError> {
        Ok(match self {
            Self::Sqlite(dir) => Box::new(sqlite::reader(dir)?),
            Self::Postgres(shared) => Box::new(shared.connection()),
        })
    }
}

impl Store {
    /// Opens or creates the directory's own database, and brings it to the current format.
    pub fn open(dir: &DataDir) -> Result<Self, StoreError> {
        check_is_not_shared(dir.path())?;
        sqlite::remove_abandoned_snapshots(dir.path());
        Self::start(
            Driver::Sqlite(dir.path().into()),
            Box::new(sqlite::open_to_serve(dir.path())?),
            SQLITE_READERS,
        )
    }

    /// As [`Store::open`], for a database that other agents may be using.
    pub async fn open_shared(
        dir: &DataDir,
        settings: &PostgresSettings,
        account: &str,
    ) -> Result<Self, StoreError> {
        sqlite::remove_abandoned_snapshots(dir.path());
        let shared = Arc::new(Shared::open(dir.path(), settings, account).await?);
        Self::start(
            Driver::Postgres(shared.clone()),
            Box::new(shared.connection()),
            settings.readers,
        )
    }

    fn start(
        driver: Driver,
        writing: Box<dyn Connection>,
        readers: usize,
    ) -> Result<Self, StoreError> {
        let damage = Damage::default();
        Ok(Self {
            writer: Arc::new(Writer::start(writing, damage.clone())?),
            readers: Arc::new(Readers::new(driver.clone(), readers, damage.clone())),
            public_readers: Arc::new(Readers::new(driver.clone(), PUBLIC_READERS, damage.clone())),
            page_checks: Arc::default(),
            damage,
            driver,
        })
    }

    pub fn shared(&self) -> Option<&Arc<Shared>> {
        match &self.driver {
            Driver::Sqlite(_) => None,
            Driver::Postgres(shared) => Some(shared),
        }
    }

    /// Runs `work` on one snapshot. It does not wait for writers.
    pub fn read<T, E>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> impl Future<Output = Result<T, E>>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        work::run(work, |work| self.readers.clone().run_in_turn(work))
    }

    /// As [`Store::read`], for what anyone may fetch. It has connections and a queue of its own,
    /// so that a flood of fetches takes none that authentication needs.
    pub fn read_for_public<T, E>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> impl Future<Output = Result<T, E>>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        work::run(work, |work| self.public_readers.clone().run_in_turn(work))
    }

    /// As [`Store::read`], for a few rows by key: on SQLite, not worth another thread.
    pub fn look_up<T, E>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> impl Future<Output = Result<T, E>>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        work::run(work, |work| self.run_nearby(work))
    }

    async fn run_nearby(&self, work: Work) -> Result<Outcome, StoreError> {
        match self.driver {
            Driver::Sqlite(_) => self.readers.run(work),
            Driver::Postgres(_) => self.readers.clone().run_in_turn(work).await,
        }
    }

    /// Runs `work` atomically, and returns once its commit is on disk. An error undoes all of it.
    pub fn write<T, E>(
        &self,
        work: impl FnOnce(&Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> impl Future<Output = Result<T, E>>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        work::run(work, |work| self.writer.submit(work))
    }

    pub fn queued(&self) -> usize {
        self.writer.queued()
    }

    /// One snapshot, as an SQLite file that has no name. Writers go on meanwhile.
    pub async fn snapshot(&self) -> Result<File, StoreError> {
        let driver = self.driver.clone();
        let copy = move || match driver {
            Driver::Sqlite(dir) => sqlite::snapshot(&dir),
            Driver::Postgres(shared) => shared.snapshot(),
        };
        tokio::task::spawn_blocking(copy).await.map_err(StoreError::failed)?
    }

    /// Empties SQLite's write-ahead log, so that deleted rows are in no file any more.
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

    /// Fails if the database has shown damage, cannot be read, or if the last commit failed.
    pub async fn health(&self) -> Result<(), StoreError> {
        if let Driver::Sqlite(dir) = &self.driver {
            sqlite::existing_file(dir)?;
        }
        self.damage.check()?;
        if self.writer.last_commit_failed() {
            self.write(migrations::touch).await?;
        }
        self.read(migrations::version).await.map(drop)
    }

    /// Finishes the queued writes and closes the database. Later calls answer `Busy`.
    pub async fn close(&self) {
        self.page_checks.stop().await;
        self.readers.close();
        self.public_readers.close();
        self.writer.close().await;
        match &self.driver {
            Driver::Sqlite(dir) => sqlite::make_reserve(dir),
            Driver::Postgres(shared) => shared.lease.release().await,
        }
    }
}

#[cfg(test)]
mod tests;
