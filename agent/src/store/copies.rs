//! Copying the database's file, and checking one that this process does not serve.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

use super::{StoreError, Tx, migrations};
use crate::{files, random};

const SNAPSHOT_PREFIX: &str = ".snapshot-";

pub(super) fn snapshot(database: &Path) -> Result<File, StoreError> {
    let failed = |cause: std::io::Error| StoreError::Failed(cause.to_string());
    let path = database.with_file_name(format!("{SNAPSHOT_PREFIX}{}", random::uuid()));
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .mode(files::PRIVATE_FILE)
        .open(&path)
        .map_err(failed)?;
    let copied = super::connect(database).and_then(|connection| {
        Tx::new(&connection).execute("VACUUM INTO $1", &[&&*path.to_string_lossy()])
    });
    fs::remove_file(&path).map_err(failed)?;
    copied.map(|_| file)
}

/// One that a crash left would keep what is erased later.
pub(super) fn remove_abandoned_snapshots(dir: &Path) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(SNAPSHOT_PREFIX) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Checks every page and reference without changing anything, then runs `work`.
///
/// `None` if the database is sound but of an older format.
pub fn inspect<T>(
    path: &Path,
    work: impl FnOnce(&Tx<'_>) -> Result<T, StoreError>,
) -> Result<Option<T>, StoreError> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.busy_timeout(super::LOCK_WAIT)?;
    migrations::check_is_known(&connection)?;
    let tx = Tx::new(&connection);
    tx.execute("BEGIN", &[])?;
    if let Some(fault) =
        tx.value::<String>("PRAGMA integrity_check(1)", &[])?.filter(|verdict| verdict != "ok")
    {
        return Err(StoreError::corrupt(fault));
    }
    if let Some(table) = tx.value::<String>("PRAGMA foreign_key_check", &[])? {
        return Err(StoreError::corrupt(format!("a row of {table} refers to one that is missing")));
    }
    migrations::is_current(&tx)?.then(|| work(&tx)).transpose()
}
