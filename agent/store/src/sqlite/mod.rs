//! The database as a file in the data directory.

mod connection;
mod copies;
mod pages;
pub mod salvage;

use std::fs::{DirEntry, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

pub use connection::Sqlite;
pub use copies::{inspect, remove_abandoned_snapshots, snapshot, unnamed_copy};
use keyward_base::files;

use super::connection::Connection;
use super::{StoreError, migrations};

pub const DATABASE_FILE: &str = "keyward.db";
/// Holds a backup until all of it is in place.
pub const RESTORING_FOLDER: &str = "restoring";
const LOG_FILE: &str = "keyward.db-wal";
/// Holds, while no agent runs, the room that SQLite's side files need at the next start.
const RESERVE_FILE: &str = "start.reserve";
const RESERVE_BYTES: usize = 64 << 10;
/// Files and folders that have content only once there has been a database.
const TRACES_OF_USE: [&str; 5] =
    [crate::audit::FOLDER, "buckets", "devices", "dev.json", crate::MOVED_FILE];
/// SQLite takes a shorter file for a new one, and deletes the write-ahead log beside it.
const SMALLEST_PAGE_BYTES: u64 = 512;

/// Opens or creates the database, and brings it to the current format.
pub fn open(dir: &Path) -> Result<Sqlite, StoreError> {
    let path = dir.join(DATABASE_FILE);
    if !holds_data(dir)? && !path.exists() {
        create_private(&path)
            .and_then(|_| files::sync_parent(&path))
            .map_err(StoreError::failed)?;
    }
    let connection = Sqlite::connect(&path)?;
    migrations::check_is_known(&connection)?;
    check_has_tables(dir, &connection)?;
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

/// As [`open`], for an agent, which must start on a full disk too.
pub fn open_to_serve(dir: &Path) -> Result<Sqlite, StoreError> {
    let _ = std::fs::remove_file(dir.join(RESERVE_FILE));
    let is_full = || files::disk_space(dir).is_ok_and(|disk| disk.free < RESERVE_BYTES as u64);
    open(dir)
        .and_then(|connection| {
            connection.watch(&[DATABASE_FILE, LOG_FILE].map(|name| dir.join(name)))
        })
        .map_err(|error| match error {
            StoreError::Failed(cause) if is_full() => {
                StoreError::Failed(format!("{cause}; the disk is full"))
            }
            error => error,
        })
}

/// Once the last connection has closed. It takes what room there is.
pub fn make_reserve(dir: &Path) {
    // Random, so that a file system cannot compress it away.
    let filling = keyward_base::random::bytes::<RESERVE_BYTES>();
    let _ = create_private(&dir.join(RESERVE_FILE)).and_then(|mut file| file.write_all(&filling));
}

pub fn reader(dir: &Path) -> Result<Sqlite, StoreError> {
    let connection = Sqlite::connect(&existing_file(dir)?)?;
    connection.configure("PRAGMA query_only = ON")?;
    Ok(connection)
}

/// False if the database has yet to be made. Fails if it has been lost or emptied.
pub fn holds_data(dir: &Path) -> Result<bool, StoreError> {
    let loss = match dir.join(DATABASE_FILE).metadata() {
        Ok(file) if file.len() >= SMALLEST_PAGE_BYTES => return Ok(true),
        Ok(_) => "empty",
        Err(error) if error.kind() == ErrorKind::NotFound => "missing",
        Err(error) => return Err(StoreError::Failed(format!("{DATABASE_FILE}: {error}"))),
    };
    check_is_unused(dir, &format!("{DATABASE_FILE} is {loss}")).map(|()| false)
}

/// The path of a file that is in use, unless it has been removed or emptied since.
pub fn existing_file(dir: &Path) -> Result<PathBuf, StoreError> {
    let path = dir.join(DATABASE_FILE);
    match path.metadata() {
        Ok(file) if file.len() >= SMALLEST_PAGE_BYTES => Ok(path),
        Ok(_) => Err(StoreError::Damaged(format!("{DATABASE_FILE} is empty"))),
        Err(error) => Err(StoreError::Damaged(format!("{DATABASE_FILE}: {error}"))),
    }
}

/// For a directory that is about to be taken for new, because of `loss`.
pub fn check_is_unused(dir: &Path, loss: &str) -> Result<(), StoreError> {
    if dir.join(RESTORING_FOLDER).exists() {
        return Err(StoreError::failed("a restore was interrupted here; run it again"));
    }
    check_has_none_of(dir, &[LOG_FILE], loss).and(check_has_none_of(dir, &TRACES_OF_USE, loss))
}

/// A first start that was cut short may leave a write-ahead log and no table, but nothing else.
fn check_has_tables(dir: &Path, connection: &Sqlite) -> Result<(), StoreError> {
    match connection.tables()?.is_empty() {
        true => check_has_none_of(dir, &TRACES_OF_USE, &format!("{DATABASE_FILE} is empty")),
        false => Ok(()),
    }
}

fn check_has_none_of(dir: &Path, traces: &[&str], loss: &str) -> Result<(), StoreError> {
    match traces.iter().find(|name| has_content(&dir.join(name), 3)) {
        Some(trace) => Err(StoreError::Failed(format!(
            "{loss}, though {trace} shows that there was data; move the directory aside, and \
             run `keyward restore` or start afresh"
        ))),
        None => Ok(()),
    }
}

fn has_content(path: &Path, depth: u32) -> bool {
    match std::fs::read_dir(path) {
        Ok(entries) => depth > 0 && entries.flatten().any(|entry| is_trace(&entry, depth - 1)),
        Err(_) => path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0),
    }
}

/// A PIN can be rejected, and recorded as such, during a restore that then fails.
fn is_trace(entry: &DirEntry, depth: u32) -> bool {
    entry.file_name() != "rejected-pins" && has_content(&entry.path(), depth)
}

/// SQLite gives its side files the same mode.
fn create_private(path: &Path) -> std::io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(files::PRIVATE_FILE).open(path)
}
