//! The SQLite driver.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::types::ValueRef;
use rusqlite::{CachedStatement, OpenFlags};

use crate::connection::{Cells, Connection, Visit};
use crate::{Param, StoreError, Tx, Value};

const LOCK_WAIT: Duration = Duration::from_secs(2);
const SCRUB_PATIENCE: Duration = Duration::from_millis(150);

pub struct Sqlite {
    inner: rusqlite::Connection,
    /// The files that a commit goes to, with their inodes.
    files: Vec<(PathBuf, u64)>,
}

impl Sqlite {
    pub fn connect(path: &Path) -> Result<Self, StoreError> {
        Self::connect_with(path, OpenFlags::SQLITE_OPEN_READ_WRITE)
    }

    pub fn connect_with(path: &Path, flags: OpenFlags) -> Result<Self, StoreError> {
        let connection =
            rusqlite::Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.busy_timeout(LOCK_WAIT)?;
        connection.set_prepared_statement_cache_capacity(256);
        // Otherwise some statements are planned again for each new parameter.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        Ok(Self { inner: connection, files: Vec::new() })
    }

    /// SQLite goes on writing to a file that has been removed or emptied. From now on such a commit fails.
    pub fn watch(mut self, files: &[PathBuf]) -> Result<Self, StoreError> {
        for path in files {
            self.files.push((path.clone(), path.metadata().map_err(StoreError::failed)?.ino()));
        }
        Ok(self)
    }

    fn check_files(&self) -> Result<(), StoreError> {
        for (path, inode) in &self.files {
            let file = path.metadata().ok().filter(|file| file.ino() == *inode);
            // The write-ahead log is emptied on purpose.
            if file.is_none_or(|file| file.len() == 0 && path.ends_with(super::DATABASE_FILE)) {
                return Err(StoreError::Damaged(format!(
                    "{} has been removed or emptied",
                    path.display()
                )));
            }
        }
        Ok(())
    }

    pub fn interrupt_handle(&self) -> rusqlite::InterruptHandle {
        self.inner.get_interrupt_handle()
    }

    pub fn configure(&self, pragmas: &str) -> Result<(), StoreError> {
        Ok(self.inner.execute_batch(pragmas)?)
    }

    fn bind(&self, sql: &str, params: &[&dyn Param]) -> Result<CachedStatement<'_>, StoreError> {
        let mut statement = self.inner.prepare_cached(sql)?;
        // SQLite numbers `$2` by where it first appears; PostgreSQL, and so this, by its digits.
        for slot in 1..=statement.parameter_count() {
            let number = statement
                .parameter_name(slot)
                .and_then(|name| name.strip_prefix('$')?.parse::<usize>().ok());
            let param = number.and_then(|number| params.get(number.checked_sub(1)?));
            let value = param
                .ok_or_else(|| StoreError::Failed(format!("a parameter is missing in: {sql}")))?
                .value();
            let borrowed = match &value {
                Value::Null => ValueRef::Null,
                Value::Integer(number) => ValueRef::Integer(*number),
                Value::Text(text) => ValueRef::Text(text.as_bytes()),
                Value::Bytes(bytes) => ValueRef::Blob(bytes),
            };
            statement.raw_bind_parameter(slot, borrowed)?;
        }
        Ok(statement)
    }
}

impl Connection for Sqlite {
    fn execute(&self, sql: &str, params: &[&dyn Param]) -> Result<usize, StoreError> {
        Ok(self.bind(sql, params)?.raw_execute()?)
    }

    fn query(
        &self,
        sql: &str,
        params: &[&dyn Param],
        visit: &mut Visit<'_>,
    ) -> Result<(), StoreError> {
        let mut statement = self.bind(sql, params)?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()?
            && visit(row)?
        {}
        Ok(())
    }

    fn control(&self, sql: &'static str) -> Result<(), StoreError> {
        self.execute(sql, &[]).map(drop)
    }

    fn change_schema(&self, script: &str) -> Result<(), StoreError> {
        Ok(self.inner.execute_batch(script)?)
    }

    fn tables(&self) -> Result<Vec<String>, StoreError> {
        Tx::new(self)
            .values("SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY rowid", &[])
    }

    fn begin_reading(&self) -> Result<(), StoreError> {
        self.control("BEGIN")
    }

    fn begin_writing(&self) -> Result<(), StoreError> {
        self.control("BEGIN IMMEDIATE")
    }

    fn commit(&self) -> Result<(), StoreError> {
        self.check_files()?;
        self.control("COMMIT")
    }

    fn roll_back(&self) -> Result<(), StoreError> {
        if self.inner.is_autocommit() { Ok(()) } else { self.control("ROLLBACK") }
    }

    fn scrub(&self) -> Result<(), StoreError> {
        // A checkpoint would give an emptied file a length again.
        self.check_files()?;
        // Writes wait meanwhile, so a long read such as a backup's must not be waited for.
        self.inner.busy_timeout(SCRUB_PATIENCE)?;
        let blocked = Tx::new(self).value("PRAGMA wal_checkpoint(TRUNCATE)", &[]);
        self.inner.busy_timeout(LOCK_WAIT)?;
        match blocked? {
            Some(0_i64) => Ok(()),
            _ => Err(StoreError::Busy),
        }
    }

    fn agent(&self) -> &str {
        ""
    }
}

impl Cells for rusqlite::Row<'_> {
    fn position(&self, column: &str) -> Option<usize> {
        self.as_ref().column_index(column).ok()
    }

    fn value(&self, position: usize) -> Option<Value<'_>> {
        Some(match self.get_ref(position).ok()? {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(number) => Value::Integer(number),
            ValueRef::Text(text) => Value::Text(std::str::from_utf8(text).ok()?.into()),
            ValueRef::Blob(bytes) => Value::Bytes(bytes.into()),
            ValueRef::Real(_) => return None,
        })
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DiskFull) => Self::Full,
            Some(rusqlite::ErrorCode::DatabaseBusy) => Self::Busy,
            Some(rusqlite::ErrorCode::DatabaseCorrupt | rusqlite::ErrorCode::NotADatabase) => {
                Self::Damaged(error.to_string())
            }
            _ => Self::failed(error),
        }
    }
}
