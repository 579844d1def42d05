//! How Rust's types are stored.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The column types in use: BIGINT, TEXT and BYTEA. Times are Unix milliseconds.
pub enum Value<'a> {
    Null,
    Integer(i64),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
}

impl Value<'_> {
    pub(super) fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Integer(number) => Value::Integer(number),
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Bytes(bytes) => Value::Bytes(bytes.into_owned().into()),
        }
    }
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
stored_as!(Vec<u8>, Bytes, |bytes| bytes.into(), |bytes| Some(bytes.into_owned()));

impl Param for Value<'_> {
    fn value(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Integer(number) => Value::Integer(*number),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Bytes(bytes) => Value::Bytes(Cow::Borrowed(bytes)),
        }
    }
}

impl Param for str {
    fn value(&self) -> Value<'_> {
        Value::Text(self.into())
    }
}

impl Param for [u8] {
    fn value(&self) -> Value<'_> {
        Value::Bytes(self.into())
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
