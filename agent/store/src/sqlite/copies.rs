//! Copying the database's file, and checking one that this process does not serve.

use std::fs;
use std::fs::File;
use std::path::Path;

use keyward_base::random;
use rusqlite::OpenFlags;

use super::Sqlite;
use crate::connection::Connection;
use crate::{StoreError, Tx, migrations};

const SNAPSHOT_PREFIX: &str = ".snapshot-";

pub fn snapshot(dir: &Path) -> Result<File, StoreError> {
    unnamed_copy(dir, |path| {
        Sqlite::connect(&super::existing_file(dir)?)?
            .execute("VACUUM INTO $1", &[&&*path.to_string_lossy()])
            .map(drop)
    })
}

/// `fill` is given the path of an empty file, which then loses its name.
pub fn unnamed_copy(
    dir: &Path,
    fill: impl FnOnce(&Path) -> Result<(), StoreError>,
) -> Result<File, StoreError> {
    let path = dir.join(format!("{SNAPSHOT_PREFIX}{}", random::uuid()));
    let file = super::create_private(&path).map_err(StoreError::failed)?;
    let filled = fill(&path);
    fs::remove_file(&path).map_err(StoreError::failed)?;
    filled.map(|()| file)
}

/// One that a crash left would keep what is erased later.
pub fn remove_abandoned_snapshots(dir: &Path) {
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
    let dir = path.parent().unwrap_or(path);
    super::existing_file(dir)?;
    let connection = Sqlite::connect_with(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    migrations::check_is_known(&connection)?;
    super::check_has_tables(dir, &connection)?;
    let tx = Tx::new(&connection);
    connection.begin_reading()?;
    if let Some(fault) =
        tx.value::<String>("PRAGMA integrity_check(1)", &[])?.filter(|verdict| verdict != "ok")
    {
        return Err(StoreError::Damaged(fault.replace('\n', " ")));
    }
    if let Some(table) = tx.value::<String>("PRAGMA foreign_key_check", &[])? {
        return Err(StoreError::Damaged(format!("a row of {table} refers to one that is missing")));
    }
    migrations::is_current(&tx)?.then(|| work(&tx)).transpose()
}
