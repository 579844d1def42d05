//! Values on PostgreSQL's wire.
//!
//! Its text cannot hold NUL, which callers may send. So U+0000 is stored as U+0001 U+0001, and
//! U+0001 as U+0001 U+0002, which keeps the order.

use std::borrow::Cow;
use std::error::Error;
use std::fmt;

use bytes::BytesMut;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};

use crate::Value;
use crate::connection::Cells;

type Outcome<T> = Result<T, Box<dyn Error + Sync + Send>>;

pub struct Wire<'a>(pub Value<'a>);

impl Wire<'_> {
    pub fn declared_type(&self) -> Type {
        match self.0 {
            Value::Null => Type::UNKNOWN,
            Value::Integer(_) => Type::INT8,
            Value::Text(_) => Type::TEXT,
            Value::Bytes(_) => Type::BYTEA,
        }
    }
}

/// The library logs parameters when it is asked to debug.
impl fmt::Debug for Wire<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("_")
    }
}

impl ToSql for Wire<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Outcome<IsNull> {
        match &self.0 {
            Value::Null => Ok(IsNull::Yes),
            Value::Integer(number) => number.to_sql_checked(kind, out),
            Value::Text(text) => escape(text).to_sql_checked(kind, out),
            Value::Bytes(bytes) => bytes.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl<'a> FromSql<'a> for Wire<'a> {
    fn from_sql(kind: &Type, raw: &'a [u8]) -> Outcome<Self> {
        Ok(Self(match *kind {
            Type::INT8 => Value::Integer(i64::from_sql(kind, raw)?),
            Type::INT4 => Value::Integer(i32::from_sql(kind, raw)?.into()),
            Type::BOOL => Value::Integer(bool::from_sql(kind, raw)?.into()),
            Type::TEXT => Value::Text(unescape(std::str::from_utf8(raw)?)),
            Type::BYTEA => Value::Bytes(raw.into()),
            _ => return Err("a type that the agent does not store".into()),
        }))
    }

    fn from_sql_null(_: &Type) -> Outcome<Self> {
        Ok(Self(Value::Null))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl Cells for Row {
    fn position(&self, column: &str) -> Option<usize> {
        self.columns().iter().position(|known| known.name() == column)
    }

    fn value(&self, position: usize) -> Option<Value<'_>> {
        self.try_get(position).ok().map(|Wire(value)| value)
    }
}

fn escape(text: &str) -> Cow<'_, str> {
    if text.bytes().any(|byte| byte <= 1) {
        text.replace('\x01', "\x01\x02").replace('\0', "\x01\x01").into()
    } else {
        text.into()
    }
}

fn unescape(text: &str) -> Cow<'_, str> {
    if text.contains('\x01') {
        text.replace("\x01\x01", "\0").replace("\x01\x02", "\x01").into()
    } else {
        text.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_text_has_no_nul_and_keeps_its_order() {
        let texts: Vec<String> = (0..=255)
            .map(|number: u8| {
                [6, 4, 2, 0].map(|shift| char::from(number >> shift & 3)).iter().collect()
            })
            .collect();
        let escaped: Vec<_> = texts.iter().map(|text| escape(text)).collect();
        assert!(texts.is_sorted() && escaped.is_sorted());
        for (text, escaped) in texts.iter().zip(&escaped) {
            assert!(!escaped.contains('\0') && unescape(escaped) == *text, "{text:?}");
        }
    }
}
