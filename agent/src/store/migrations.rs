//! Numbered changes to the schema. A released migration is never edited.

use rusqlite::Connection;

use super::{StoreError, Tx};

const MIGRATIONS: &[&str] = &[
    include_str!("migrations/001_keys.sql"),
    include_str!("migrations/002_identity.sql"),
    include_str!("migrations/003_private_ca.sql"),
    include_str!("migrations/004_secrets_manager.sql"),
    include_str!("migrations/005_vault_kv.sql"),
    include_str!("migrations/006_roles_anywhere.sql"),
    include_str!("migrations/007_recycle_bin.sql"),
    include_str!("migrations/008_operations.sql"),
];

/// Refuses a newer or foreign database before anything is written to it.
pub fn check_is_known(connection: &Connection) -> Result<(), StoreError> {
    let tx = Tx::new(connection);
    let tables: Vec<String> =
        tx.values("SELECT name FROM sqlite_schema WHERE type = 'table'", &[])?;
    if tables.is_empty() {
        return Ok(());
    }
    if !tables.iter().any(|table| table == "migrations") {
        return Err(StoreError::Failed("the file belongs to another program".into()));
    }
    match version(&tx)? {
        found if found > MIGRATIONS.len() => {
            Err(StoreError::TooNew { found, known: MIGRATIONS.len() })
        }
        _ => Ok(()),
    }
}

/// Applies all that are missing, or none.
pub fn apply(connection: &Connection) -> Result<(), StoreError> {
    let transaction = connection.unchecked_transaction()?;
    let tx = Tx::new(&transaction);
    tx.execute("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY, probes BIGINT NOT NULL DEFAULT 0)", &[])?;
    for (number, sql) in (1_i64..).zip(MIGRATIONS).skip(version(&tx)?) {
        transaction.execute_batch(sql)?;
        tx.execute("INSERT INTO migrations (version) VALUES ($1)", &[&number])?;
    }
    Ok(transaction.commit()?)
}

pub fn is_current(tx: &Tx<'_>) -> Result<bool, StoreError> {
    Ok(version(tx)? == MIGRATIONS.len())
}

pub fn version(tx: &Tx<'_>) -> Result<usize, StoreError> {
    let version: Option<u32> =
        tx.value("SELECT version FROM migrations ORDER BY version DESC LIMIT 1", &[])?;
    Ok(version.unwrap_or(0) as usize)
}

/// A write that means nothing, to learn whether writes work.
pub fn touch(tx: &Tx<'_>) -> Result<(), StoreError> {
    tx.execute("UPDATE migrations SET probes = probes + 1 WHERE version = 1", &[]).map(drop)
}
