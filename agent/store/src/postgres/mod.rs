//! The database on a PostgreSQL server, which several agents share.

mod connection;
mod failure;
mod generation;
mod lease;
mod session;
mod settings;
mod values;

use std::fs::File;
use std::path::{Path, PathBuf};

pub use connection::Postgres;
use generation::Generation;
use keyward_base::random;
pub use lease::Lease;
pub use settings::PostgresSettings;

use super::connection::Connection;
use super::membership::Membership;
use super::sqlite::Sqlite;
use super::transfer::Transfer;
use super::{DATABASE_FILE, MEMBERSHIP_FILE, StoreError, Tx, migrations, sqlite};

/// This agent's place among them.
pub struct Shared {
    pub settings: PostgresSettings,
    pub lease: Lease,
    dir: PathBuf,
    membership: Membership,
    generation: Generation,
}

pub struct Deployment {
    pub id: String,
    pub account: String,
}

impl Shared {
    pub(super) async fn open(
        dir: &Path,
        settings: &PostgresSettings,
        account: &str,
    ) -> Result<Self, StoreError> {
        let (own_dir, own_settings, account) =
            (dir.to_owned(), settings.clone(), account.to_owned());
        let set_up = tokio::task::spawn_blocking(move || set_up(&own_dir, own_settings, account));
        let membership = set_up.await.map_err(StoreError::failed)??;
        Ok(Self {
            lease: Lease::claim(settings.clone(), membership.agent.clone()).await?,
            settings: settings.clone(),
            dir: dir.to_owned(),
            generation: Generation::start(Postgres::new(settings.impatient(), membership.clone()))?,
            membership,
        })
    }

    /// Whether this directory has yet to be admitted, as of this start.
    pub fn is_joining(&self) -> bool {
        !self.membership.has_joined
    }

    pub fn record_joining(&self) -> Result<(), StoreError> {
        Membership { has_joined: true, ..self.membership.clone() }.write(&self.dir)
    }

    pub(super) fn connection(&self) -> Postgres {
        Postgres::new(self.settings.clone(), self.membership.clone())
    }

    pub(super) async fn generation(&self) -> Result<u64, StoreError> {
        self.generation.current().await
    }

    pub(super) fn snapshot(&self) -> Result<File, StoreError> {
        sqlite::unnamed_copy(&self.dir, |path| {
            let (source, target) = (self.connection(), Sqlite::connect(path)?);
            // The file is of no use after a crash.
            target.configure("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")?;
            source.begin_reading()?;
            migrations::check_is_known(&source)?;
            target.begin_writing()?;
            migrations::apply(&target)?;
            Transfer { source: &source, target: &target, rows_per_insert: 1 }
                .run(&mut |_, _| ())?;
            source.roll_back()?;
            target.commit()
        })
    }
}

impl Deployment {
    pub fn find(connection: &Postgres) -> Result<Option<Self>, StoreError> {
        if !connection.tables()?.iter().any(|table| table == "deployment") {
            return Ok(None);
        }
        Tx::new(connection).first("SELECT id, account FROM deployment", &[], |row| {
            Ok(Self { id: row.get("id")?, account: row.get("account")? })
        })
    }

    pub fn insert(&self, connection: &Postgres) -> Result<(), StoreError> {
        connection.execute(
            "INSERT INTO deployment (id, account, generation) VALUES ($1, $2, 0)",
            &[&self.id, &self.account],
        )?;
        connection.execute("INSERT INTO leader (agent, leads_until) VALUES ('', 0)", &[]).map(drop)
    }
}

/// Checks what a start would check without changing anything, then runs `work`.
///
/// `None` if the database is empty or of an older format. The flag says whether the server syncs.
pub fn inspect_shared<T>(
    dir: &Path,
    settings: &PostgresSettings,
    account: &str,
    work: impl FnOnce(&Tx<'_>, bool) -> Result<T, StoreError>,
) -> Result<Option<T>, StoreError> {
    // Only its own name is given, since the deployment may not be the one that it belongs to.
    let agent = Membership::read(dir)?.unwrap_or_default().agent;
    let connection = Postgres::new(settings.clone(), Membership { agent, ..Membership::default() });
    connection.begin_reading()?;
    migrations::check_is_known(&connection)?;
    let (found, tx) = (Deployment::find(&connection)?, Tx::new(&connection));
    fitting_membership(dir, found.as_ref(), account)?;
    let mut outcome = None;
    if found.is_some() && migrations::is_current(&tx)? {
        let syncs = tx.value("SELECT current_setting('fsync') = 'on'", &[])?;
        outcome = Some(work(&tx, syncs == Some(true))?);
    }
    connection.roll_back().map(|()| outcome)
}

fn set_up(
    dir: &Path,
    settings: PostgresSettings,
    account: String,
) -> Result<Membership, StoreError> {
    let connection = Postgres::new(settings, Membership::default());
    connection.begin_setting_up()?;
    let found = Deployment::find(&connection)?;
    let membership = fitting_membership(dir, found.as_ref(), &account)?;
    migrations::apply(&connection)?;
    let id = match found {
        Some(deployment) => deployment.id,
        None => {
            let deployment = Deployment { id: random::uuid(), account };
            deployment.insert(&connection).map(|()| deployment.id)?
        }
    };
    connection.commit()?;
    membership.map_or_else(
        || {
            let membership = Membership::applying_to(id);
            membership.write(dir).map(|()| membership)
        },
        Ok,
    )
}

/// The directory's membership of this deployment. Fails if its data belongs anywhere else.
fn fitting_membership(
    dir: &Path,
    deployment: Option<&Deployment>,
    account: &str,
) -> Result<Option<Membership>, StoreError> {
    if dir.join(DATABASE_FILE).exists() {
        return Err(StoreError::Failed(format!(
            "this agent's data is still in {DATABASE_FILE}; run `keyward migrate` to move it"
        )));
    }
    if let Some(other) = deployment.filter(|deployment| deployment.account != account) {
        return Err(StoreError::Failed(format!(
            "it is of account {}; set account_id to that",
            other.account
        )));
    }
    match Membership::read(dir)? {
        Some(membership)
            if deployment.is_some_and(|deployment| deployment.id == membership.deployment) =>
        {
            Ok(Some(membership))
        }
        Some(membership) if membership.has_joined => Err(another_deployment()),
        _ => sqlite::check_is_unused(dir, &format!("{MEMBERSHIP_FILE} is missing")).map(|()| None),
    }
}

fn another_deployment() -> StoreError {
    StoreError::failed(
        "it is not the one that this data directory belongs to; name that one, or use an empty \
         directory",
    )
}
