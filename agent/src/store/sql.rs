//! Statements, parameters and rows, without the driver's types.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt::Display;
use std::str::FromStr;

use jiff::Timestamp;
use rusqlite::types::ValueRef;
use rusqlite::{CachedStatement, Connection};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::StoreError;

/// An open transaction.
pub struct Tx<'a> {
    connection: &'a Connection,
    pub(super) has_erased: Cell<bool>,
}

impl<'a> Tx<'a> {
    pub(super) fn new(connection: &'a Connection) -> Self {
        Self { connection, has_erased: Cell::new(false) }
    }

    /// Returns the number of rows changed. SQL is `'static` so that input cannot become part of it.
    pub fn execute(&self, sql: &'static str, params: &[&dyn Param]) -> Result<usize, StoreError> {
        Ok(self.bind(sql, params)?.raw_execute()?)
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
        let mut statement = self.bind(sql, params)?;
        let (mut rows, mut items) = (statement.raw_query(), Vec::new());
        while let Some(row) = rows.next()? {
            items.push(read(&Row(row))?);
        }
        Ok(items)
    }

    pub fn first<T>(
        &self,
        sql: &'static str,
        params: &[&dyn Param],
        read: impl FnOnce(&Row<'_>) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        self.bind(sql, params)?.raw_query().next()?.map(|row| read(&Row(row))).transpose()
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

    fn bind(&self, sql: &str, params: &[&dyn Param]) -> Result<CachedStatement<'a>, StoreError> {
        let mut statement = self.connection.prepare_cached(sql)?;
        // SQLite numbers `$2` by where it first appears; PostgreSQL, and so this, by its digits.
        for slot in 1..=statement.parameter_count() {
            let number = statement
                .parameter_name(slot)
                .and_then(|name| name.strip_prefix('$')?.parse::<usize>().ok());
            let param = number.and_then(|number| params.get(number.checked_sub(1)?));
            let value = param
                .ok_or_else(|| StoreError::Failed(format!("a parameter is missing in: {sql}")))?
                .value();
            let borrowed = match &value {
                Value::Null => ValueRef::Null,
                Value::Integer(number) => ValueRef::Integer(*number),
                Value::Text(text) => ValueRef::Text(text.as_bytes()),
                Value::Bytes(bytes) => ValueRef::Blob(bytes),
            };
            statement.raw_bind_parameter(slot, borrowed)?;
        }
        Ok(statement)
    }
}

pub struct Row<'a>(&'a rusqlite::Row<'a>);

impl Row<'_> {
    pub fn get<T: Column>(&self, column: &str) -> Result<T, StoreError> {
        decode(self.0.get_ref(column)?)
            .ok_or_else(|| StoreError::corrupt(format!("column {column}")))
    }

    /// Reads a text column through `FromStr`.
    pub fn parse<T: FromStr<Err: Display>>(&self, column: &str) -> Result<T, StoreError> {
        self.get::<String>(column)?
            .parse()
            .map_err(|cause| StoreError::corrupt(format!("column {column}: {cause}")))
    }

    fn first_column<T: Column>(row: &Row<'_>) -> Result<T, StoreError> {
        decode(row.0.get_ref(0)?).ok_or_else(|| StoreError::corrupt("a column of the wrong type"))
    }
}

fn decode<T: Column>(value: ValueRef<'_>) -> Option<T> {
    T::from_value(match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Text(text) => Value::Text(std::str::from_utf8(text).ok()?.into()),
        ValueRef::Blob(bytes) => Value::Bytes(bytes),
        ValueRef::Real(_) => return None,
    })
}

/// The column types in use: BIGINT, TEXT and BYTEA. Times are Unix milliseconds.
pub enum Value<'a> {
    Null,
    Integer(i64),
    Text(Cow<'a, str>),
    Bytes(&'a [u8]),
}

pub trait Param {
    fn value(&self) -> Value<'_>;
}

pub trait Column: Sized {
    fn from_value(value: Value<'_>) -> Option<Self>;
}

/// A value kept as JSON text.
pub struct Json<T>(pub T);

macro_rules! stored_as {
    ($type:ty, $variant:ident, |$own:ident| $write:expr, |$stored:ident| $read:expr) => {
        impl Param for $type {
            fn value(&self) -> Value<'_> {
                let $own = self;
                Value::$variant($write)
            }
        }

        impl Column for $type {
            fn from_value(value: Value<'_>) -> Option<Self> {
                let Value::$variant($stored) = value else { return None };
                $read
            }
        }
    };
}

stored_as!(i64, Integer, |number| *number, |number| Some(number));
stored_as!(u32, Integer, |number| i64::from(*number), |number| number.try_into().ok());
stored_as!(bool, Integer, |flag| i64::from(*flag), |number| Some(number != 0));
stored_as!(Timestamp, Integer, |time| time.as_millisecond(), |number| Timestamp::from_millisecond(
    number
)
.ok());
stored_as!(String, Text, |text| text.into(), |text| Some(text.into_owned()));
stored_as!(Vec<u8>, Bytes, |bytes| bytes, |bytes| Some(bytes.to_vec()));

impl Param for str {
    fn value(&self) -> Value<'_> {
        Value::Text(self.into())
    }
}

impl Param for [u8] {
    fn value(&self) -> Value<'_> {
        Value::Bytes(self)
    }
}

impl<T: Param + ?Sized> Param for &T {
    fn value(&self) -> Value<'_> {
        T::value(self)
    }
}

impl<T: Param> Param for Option<T> {
    fn value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::value)
    }
}

impl<T: Column> Column for Option<T> {
    fn from_value(value: Value<'_>) -> Option<Self> {
        match value {
            Value::Null => Some(None),
            value => T::from_value(value).map(Some),
        }
    }
}

impl<T: Serialize> Param for Json<T> {
    fn value(&self) -> Value<'_> {
        Value::Text(
            serde_json::to_string(&self.0).expect("stored types have only string keys").into(),
        )
    }
}

impl<T: DeserializeOwned> Column for Json<T> {
    fn from_value(value: Value<'_>) -> Option<Self> {
        let Value::Text(text) = value else { return None };
        serde_json::from_str(&text).ok().map(Json)
    }
}
