//! The database as a file in the data directory.

mod connection;
mod copies;

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

pub use connection::Sqlite;
pub use copies::{inspect, remove_abandoned_snapshots, snapshot, unnamed_copy};
use keyward_base::files;

use super::connection::Connection;
use super::{StoreError, migrations};

pub const DATABASE_FILE: &str = "keyward.db";
/// Holds a backup until all of it is in place.
pub const RESTORING_FOLDER: &str = "restoring";
const TRACES_OF_USE: [&str; 2] = ["keyward.db-wal", "audit/audit.jsonl"];

/// Opens or creates the database, and brings it to the current format.
pub fn open(dir: &Path) -> Result<Sqlite, StoreError> {
    let path = dir.join(DATABASE_FILE);
    if !path.exists() {
        check_is_unused(dir, DATABASE_FILE)?;
        create_private(&path)
            .and_then(|_| files::sync_parent(&path))
            .map_err(StoreError::failed)?;
    }
    let connection = Sqlite::connect(&path)?;
    migrations::check_is_known(&connection)?;
    // `secure_delete` overwrites removed rows: a TPM key's only copy is such a row.
    // Writes wait for a checkpoint, so rarer ones lengthen the p99. A larger page cache is no faster.
    connection.configure(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA \
        foreign_keys = ON; PRAGMA secure_delete = ON;
         PRAGMA temp_store = MEMORY; PRAGMA wal_autocheckpoint = 2000;",
    )?;
    connection.begin_writing()?;
    migrations::apply(&connection)?;
    connection.commit()?;
    Ok(connection)
}

pub fn reader(dir: &Path) -> Result<Sqlite, StoreError> {
    let connection = Sqlite::connect(&dir.join(DATABASE_FILE))?;
    connection.configure("PRAGMA query_only = ON")?;
    Ok(connection)
}

/// For a directory without the file `missing`: fails if it should be there.
pub fn check_is_unused(dir: &Path, missing: &str) -> Result<(), StoreError> {
    if dir.join(RESTORING_FOLDER).exists() {
        return Err(StoreError::failed("a restore was interrupted here; run it again"));
    }
    match TRACES_OF_USE
        .iter()
        .find(|name| dir.join(name).metadata().is_ok_and(|file| file.len() > 0))
    {
        Some(trace) => Err(StoreError::Failed(format!(
            "{missing} is missing, though {trace} shows that there was one; restore it, or use an \
             empty directory"
        ))),
        None => Ok(()),
    }
}

/// SQLite gives its side files the same mode.
fn create_private(path: &Path) -> std::io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(files::PRIVATE_FILE).open(path)
}
