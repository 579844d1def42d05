//! Moves a data directory's database into PostgreSQL. After a failure it can be run again.

use std::path::Path;

use keyward_base::{files, random};

use super::connection::Connection;
use super::membership::Membership;
use super::postgres::{Deployment, Postgres};
use super::transfer::Transfer;
use super::{
    DATABASE_FILE, DataDir, MEMBERSHIP_FILE, PostgresSettings, StoreError, migrations, sqlite,
};

/// What the SQLite file is called afterwards.
pub const MOVED_FILE: &str = "keyward.db.migrated";
const ROWS_PER_INSERT: usize = 200;

/// Returns the number of rows copied, or `None` if an earlier run has copied them.
pub fn move_to_postgres(
    dir: &DataDir,
    settings: &PostgresSettings,
    account: &str,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Option<u64>, StoreError> {
    let (dir, earlier) = (dir.path(), Membership::read(dir.path())?);
    let membership = Membership { has_joined: true, ..Membership::applying_to(random::uuid()) };
    let target = Postgres::new(settings.clone(), membership.clone());
    target.begin_setting_up()?;
    let rows = match Deployment::find(&target)? {
        Some(found)
            if earlier
                .is_some_and(|earlier| earlier.has_joined && earlier.deployment == found.id) =>
        {
            None
        }
        Some(_) => {
            return Err(StoreError::failed(
                "it holds a deployment already; name an empty database",
            ));
        }
        None => {
            let rows = copy(dir, &target, progress)?;
            Deployment { id: membership.deployment.clone(), account: account.into() }
                .insert(&target)?;
            // From here on the SQLite file is not served, so the two cannot drift apart.
            membership.write(dir)?;
            target.commit().map_err(|error| {
                StoreError::Failed(format!(
                    "{error}; run this again, or delete {MEMBERSHIP_FILE} to stay on SQLite"
                ))
            })?;
            Some(rows)
        }
    };
    let (file, moved) = (dir.join(DATABASE_FILE), dir.join(MOVED_FILE));
    if file.exists() {
        files::rename_new(&file, &moved).and_then(|()| files::sync_parent(&moved)).map_err(
            |cause| {
                StoreError::Failed(format!(
                    "cannot rename {DATABASE_FILE} to {MOVED_FILE}: {cause}"
                ))
            },
        )?;
    }
    Ok(rows)
}

fn copy(
    dir: &Path,
    target: &Postgres,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<u64, StoreError> {
    if !sqlite::holds_data(dir)? {
        return Err(StoreError::Failed(format!(
            "there is no {DATABASE_FILE} in {}",
            dir.display()
        )));
    }
    sqlite::inspect(&dir.join(DATABASE_FILE), |_| Ok(()))?;
    let source = sqlite::open(dir)?;
    // The file is renamed without its log.
    source.scrub()?;
    source.begin_reading()?;
    migrations::apply(target)?;
    let rows =
        Transfer { source: &source, target, rows_per_insert: ROWS_PER_INSERT }.run(progress)?;
    target.analyze().map(|()| rows)
}
