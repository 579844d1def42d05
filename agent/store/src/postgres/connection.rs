//! The PostgreSQL driver. It connects again by itself, but never inside a transaction.

use std::cell::RefCell;
use std::pin::pin;
use std::sync::Arc;

use futures_util::TryStreamExt;
use keyward_base::random;
use tokio_postgres::{Client, Error, Statement};

use super::session::Session;
use super::values::Wire;
use super::{PostgresSettings, another_deployment};
use crate::connection::{Connection, Visit};
use crate::membership::Membership;
use crate::{Param, StoreError, Tx, migrations};

const MAX_STATEMENTS: usize = 512;

pub struct Postgres {
    settings: PostgresSettings,
    membership: Membership,
    session: RefCell<Option<Arc<Session>>>,
    /// Commands that go out with the next statement, to save their round trips.
    held_back: RefCell<String>,
}

impl Postgres {
    pub fn new(settings: PostgresSettings, membership: Membership) -> Self {
        Self { settings, membership, session: None.into(), held_back: RefCell::default() }
    }

    /// Begins a transaction that may make the tables. Agents that start together take turns.
    pub fn begin_setting_up(&self) -> Result<(), StoreError> {
        self.begin(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '2min';
                    SELECT pg_advisory_xact_lock(hashtextextended('keyward schema', 0))",
        )?;
        migrations::check_is_known(self)
    }

    /// After a bulk load, so that the first plans are made for the tables as they are.
    pub fn analyze(&self) -> Result<(), StoreError> {
        self.script("ANALYZE")
    }

    /// Outside a transaction.
    pub(super) fn generation(&self) -> Result<u64, StoreError> {
        self.connect_if_closed()?;
        let select = "SELECT generation FROM deployment WHERE id = $1";
        let generation = Tx::new(self).value(select, &[&self.membership.deployment])?;
        generation.map(i64::cast_unsigned).ok_or_else(another_deployment)
    }

    fn begin(&self, sql: &'static str) -> Result<(), StoreError> {
        self.connect_if_closed()?;
        self.control(sql)
    }

    fn connect_if_closed(&self) -> Result<(), StoreError> {
        let session = match self.session.take().filter(|session| session.is_open()) {
            Some(session) => session,
            None => Arc::new(Session::begin(&self.settings)?),
        };
        self.session.replace(Some(session));
        self.held_back.take();
        Ok(())
    }

    fn session(&self) -> Result<Arc<Session>, StoreError> {
        self.session
            .borrow()
            .clone()
            .ok_or_else(|| StoreError::Unreachable("the connection was lost".into()))
    }

    fn script(&self, sql: &str) -> Result<(), StoreError> {
        let script = self.held_back.take() + sql;
        self.send(async |client| client.batch_execute(&script).await)
    }

    fn send<T>(
        &self,
        request: impl AsyncFnOnce(&Client) -> Result<T, Error>,
    ) -> Result<T, StoreError> {
        let (session, held_back) = (self.session()?, self.held_back.take());
        let first = async {
            if held_back.is_empty() {
                Ok(())
            } else {
                session.client.batch_execute(&held_back).await
            }
        };
        let replies = session.wait(async { tokio::join!(biased; first, request(&session.client)) });
        // If a savepoint has failed, nothing says what a commit would keep.
        let broken = match replies
            .and_then(|(first, reply)| Ok(first.map(|()| reply.map_err(StoreError::from))?))
        {
            Err(error) | Ok(Err(error @ StoreError::Unreachable(_))) => error,
            Ok(reply) => return reply,
        };
        self.session.take();
        Err(broken)
    }

    fn prepare<'a>(
        &self,
        sql: &str,
        params: &[&'a dyn Param],
    ) -> Result<(Statement, Vec<Wire<'a>>), StoreError> {
        let (session, values): (_, Vec<_>) =
            (self.session()?, params.iter().map(|param| Wire(Param::value(*param))).collect());
        let mut statements = session.statements.lock();
        if let Some(statement) =
            statements.get(sql).filter(|known| known.params().len() == values.len())
        {
            return Ok((statement.clone(), values));
        }
        let types: Vec<_> = values.iter().map(Wire::declared_type).collect();
        let statement = self.send(async |client| client.prepare_typed(sql, &types).await)?;
        if statements.len() >= MAX_STATEMENTS {
            statements.clear();
        }
        statements.insert(sql.to_owned(), statement.clone());
        Ok((statement, values))
    }
}

impl Connection for Postgres {
    fn execute(&self, sql: &str, params: &[&dyn Param]) -> Result<usize, StoreError> {
        let (statement, values) = self.prepare(sql, params)?;
        Ok(self.send(async |client| client.execute_raw(&statement, values).await)? as usize)
    }

    fn query(
        &self,
        sql: &str,
        params: &[&dyn Param],
        visit: &mut Visit<'_>,
    ) -> Result<(), StoreError> {
        let (statement, values) = self.prepare(sql, params)?;
        let rows: Vec<_> = self
            .send(async |client| client.query_raw(&statement, values).await?.try_collect().await)?;
        for row in rows {
            if !visit(&row)? {
                break;
            }
        }
        Ok(())
    }

    fn stream(&self, sql: &str, visit: &mut Visit<'_>) -> Result<(), StoreError> {
        let (statement, values) = self.prepare(sql, &[])?;
        let mut rows = pin!(self.send(async |client| client.query_raw(&statement, values).await)?);
        while let Some(row) = self.send(async |_| rows.try_next().await)?
            && visit(&row)?
        {}
        Ok(())
    }

    fn control(&self, sql: &'static str) -> Result<(), StoreError> {
        self.session()?;
        self.held_back.borrow_mut().extend([sql, ";"]);
        Ok(())
    }

    /// Text is ordered by its bytes, as in SQLite, whatever the database's locale.
    fn change_schema(&self, script: &str) -> Result<(), StoreError> {
        self.script(&script.replace(" TEXT", " TEXT COLLATE \"C\"").replace(" WITHOUT ROWID", ""))
    }

    fn tables(&self) -> Result<Vec<String>, StoreError> {
        Tx::new(self).values(
            "SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema()",
            &[],
        )
    }

    fn begin_reading(&self) -> Result<(), StoreError> {
        self.begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
    }

    fn begin_writing(&self) -> Result<(), StoreError> {
        // An agent that freezes here must not hold up the others for long.
        self.begin(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL \
                    idle_in_transaction_session_timeout = '5s'",
        )?;
        let take_turn = "UPDATE deployment SET generation = $2 WHERE id = $1
                         RETURNING (SELECT max(version) FROM migrations)";
        // Not a count, which would repeat after a failover that loses commits.
        let generation = i64::from_ne_bytes(random::bytes());
        let version: Option<u32> =
            Tx::new(self).value(take_turn, &[&self.membership.deployment, &generation])?;
        migrations::check_version(version.ok_or_else(another_deployment)? as usize)
    }

    fn commit(&self) -> Result<(), StoreError> {
        self.script("COMMIT")
    }

    fn roll_back(&self) -> Result<(), StoreError> {
        self.held_back.take();
        if self.script("ROLLBACK").is_err() {
            self.session.take();
        }
        Ok(())
    }

    fn scrub(&self) -> Result<(), StoreError> {
        Ok(())
    }

    fn agent(&self) -> &str {
        &self.membership.agent
    }
}
