//! Numbered changes to the schema. A released migration is never edited.

use super::connection::Connection;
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
    include_str!("migrations/009_several_agents.sql"),
    include_str!("migrations/010_certificate_order.sql"),
    include_str!("migrations/011_housekeeping.sql"),
    include_str!("migrations/012_hosts.sql"),
];

pub const CURRENT: usize = MIGRATIONS.len();

/// Refuses a newer or foreign database before anything is written to it.
pub fn check_is_known(connection: &dyn Connection) -> Result<(), StoreError> {
    let tx = Tx::new(connection);
    let tables = connection.tables()?;
    if tables.is_empty() {
        return Ok(());
    }
    if !tables.iter().any(|table| table == "migrations") {
        return Err(StoreError::failed("it belongs to another program"));
    }
    check_version(version(&tx)?)
}

pub fn check_version(found: usize) -> Result<(), StoreError> {
    match found {
        found if found > MIGRATIONS.len() => {
            Err(StoreError::TooNew { found, known: MIGRATIONS.len() })
        }
        _ => Ok(()),
    }
}

/// Applies those that are missing, in the caller's transaction.
pub fn apply(connection: &dyn Connection) -> Result<(), StoreError> {
    apply_through(connection, CURRENT)
}

pub fn apply_through(connection: &dyn Connection, format: usize) -> Result<(), StoreError> {
    let tx = Tx::new(connection);
    connection.change_schema(
        "CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY, \
        probes BIGINT NOT NULL DEFAULT 0)",
    )?;
    for (number, sql) in (1_i64..).zip(MIGRATIONS).take(format).skip(version(&tx)?) {
        connection.change_schema(sql)?;
        tx.execute("INSERT INTO migrations (version) VALUES ($1)", &[&number])?;
    }
    Ok(())
}

pub fn table_names() -> impl Iterator<Item = &'static str> {
    let definitions = MIGRATIONS.iter().flat_map(|script| script.split("CREATE TABLE ").skip(1));
    definitions.filter_map(|definition| definition.split_whitespace().next())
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
