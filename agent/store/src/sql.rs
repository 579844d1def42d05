//! Statements, parameters and rows, without the driver's types.

use std::cell::Cell;
use std::fmt::Display;
use std::str::FromStr;

use super::changes::Tables;
use super::connection::{Cells, Connection, Visit};
use super::integrity::Damage;
use super::{Column, Param, StoreError};

/// An open transaction.
pub struct Tx<'a> {
    connection: &'a dyn Connection,
    pub(super) has_erased: Cell<bool>,
    pub(super) changed: Cell<Tables>,
    damage: Option<&'a Damage>,
    /// `None` unless a cache needs to know.
    read: Cell<Option<Tables>>,
}

impl<'a> Tx<'a> {
    pub(super) fn new(connection: &'a dyn Connection) -> Self {
        Self {
            connection,
            has_erased: false.into(),
            changed: Tables::NONE.into(),
            read: None.into(),
            damage: None,
        }
    }

    pub(super) fn reporting_to(self, damage: &'a Damage) -> Self {
        Self { damage: Some(damage), ..self }
    }

    pub(super) fn with_tables_read<T>(&self, work: impl FnOnce() -> T) -> (T, Tables) {
        self.read.set(Some(Tables::NONE));
        (work(), self.read.take().unwrap_or(Tables::NONE))
    }

    /// For the rows that belong to one of the agents that share a database.
    pub fn agent(&self) -> &str {
        self.connection.agent()
    }

    /// Returns the number of rows changed. SQL is `'static` so that input cannot become part of it.
    pub fn execute(&self, sql: &'static str, params: &[&dyn Param]) -> Result<usize, StoreError> {
        let outcome =
            self.connection.execute(sql, params).inspect_err(|error| self.note_damage(error));
        if !matches!(outcome, Ok(0)) {
            self.note_tables(sql);
        }
        outcome
    }

    /// As `execute`, for removing something that must also leave the write-ahead log.
    pub fn erase(&self, sql: &'static str, params: &[&dyn Param]) -> Result<usize, StoreError> {
        self.execute(sql, params)
            .inspect(|rows| self.has_erased.set(self.has_erased.get() || *rows > 0))
    }

    pub fn all<T>(
        &self,
        sql: &'static str,
        params: &[&dyn Param],
        read: impl Fn(&Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        let mut items = Vec::new();
        self.query(sql, params, &mut |cells| {
            items.push(read(&Row(cells))?);
            Ok(true)
        })?;
        Ok(items)
    }

    pub fn first<T>(
        &self,
        sql: &'static str,
        params: &[&dyn Param],
        read: impl FnOnce(&Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        let (mut read, mut item) = (Some(read), None);
        self.query(sql, params, &mut |cells| {
            item = read.take().map(|read| read(&Row(cells))).transpose()?;
            Ok(false)
        })?;
        Ok(item)
    }

    /// The first column of the first row.
    pub fn value<T: Column>(
        &self,
        sql: &'static str,
        params: &[&dyn Param],
    ) -> Result<Option<T>, StoreError> {
        self.first(sql, params, Row::first_column)
    }

    /// For a statement that gives one number.
    pub fn count(&self, sql: &'static str, params: &[&dyn Param]) -> Result<i64, StoreError> {
        Ok(self.value(sql, params)?.unwrap_or(0))
    }

    /// The first column of every row.
    pub fn values<T: Column>(
        &self,
        sql: &'static str,
        params: &[&dyn Param],
    ) -> Result<Vec<T>, StoreError> {
        self.all(sql, params, Row::first_column)
    }

    /// Whether the statement gives any row.
    pub fn exists(&self, sql: &'static str, params: &[&dyn Param]) -> Result<bool, StoreError> {
        Ok(self.first(sql, params, |_| Ok(()))?.is_some())
    }

    fn query(
        &self,
        sql: &str,
        params: &[&dyn Param],
        visit: &mut Visit<'_>,
    ) -> Result<(), StoreError> {
        self.note_tables(sql);
        self.connection.query(sql, params, visit).inspect_err(|error| self.note_damage(error))
    }

    fn note_damage(&self, error: &StoreError) {
        self.damage.inspect(|damage| damage.note(error));
    }

    fn note_tables(&self, sql: &str) {
        self.changed.set(self.changed.get() | Tables::changed_by(sql));
        self.read.set(self.read.get().map(|earlier| earlier | Tables::read_by(sql)));
    }
}

pub struct Row<'a>(&'a dyn Cells);

impl Row<'_> {
    pub fn get<T: Column>(&self, column: &str) -> Result<T, StoreError> {
        self.0
            .position(column)
            .and_then(|position| T::from_value(self.0.value(position)?))
            .ok_or_else(|| StoreError::corrupt(format!("column {column}")))
    }

    /// Reads a text column through `FromStr`.
    pub fn parse<T: FromStr<Err: Display>>(&self, column: &str) -> Result<T, StoreError> {
        self.get::<String>(column)?
            .parse()
            .map_err(|cause| StoreError::corrupt(format!("column {column}: {cause}")))
    }

    fn first_column<T: Column>(row: &Row<'_>) -> Result<T, StoreError> {
        row.0
            .value(0)
            .and_then(T::from_value)
            .ok_or_else(|| StoreError::corrupt("a column of the wrong type"))
    }
}
