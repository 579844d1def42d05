//! The checks that all JSON input passes before it is interpreted.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::HashSet;
use std::fmt;

use serde::Deserialize;
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor,
};

pub const MAX_DEPTH: usize = 32;
/// Each may take hundreds of times its size once it is parsed.
const MAX_VALUES: usize = 50_000;

#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    /// Not JSON, nested too deeply, or ambiguous.
    #[error("{0}")]
    Malformed(String),
    /// Good JSON of the wrong shape. The message names the member and never quotes a value.
    #[error("{0}")]
    WrongShape(String),
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, JsonError> {
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    Structure { depth: 0, values: &Cell::new(0) }
        .deserialize(&mut reader)
        .and_then(|()| reader.end())
        .map_err(|error| JsonError::Malformed(error.to_string()))?;

    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_slice(bytes)).map_err(
        |error| {
            let problem = without_values(&error.inner().to_string());
            JsonError::WrongShape(match error.path().iter().next() {
                Some(_) => format!("{}: {problem}", error.path()),
                None => problem,
            })
        },
    )
}

/// Serde quotes the value that it did not expect, and that value may be a secret.
pub fn without_values(message: &str) -> String {
    let message = message.rsplit_once(" at line ").map_or(message, |(message, _)| message);
    let quotes_a_value = ["invalid type", "invalid value", "unknown variant"]
        .iter()
        .any(|start| message.starts_with(start));
    match message.rsplit_once(", expected ") {
        Some((_, expected)) if quotes_a_value => format!("expected {expected}"),
        _ => message.to_owned(),
    }
}

/// Walks a document, refusing deep nesting, too many values, and keys that appear twice in one object.
#[derive(Clone, Copy)]
struct Structure<'a> {
    depth: usize,
    values: &'a Cell<usize>,
}

#[derive(Deserialize, PartialEq, Eq, Hash)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl Structure<'_> {
    fn nested<E: Error>(self) -> Result<Self, E> {
        if self.depth == MAX_DEPTH {
            return Err(E::custom(format!("nested deeper than {MAX_DEPTH} levels")));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Structure<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        if self.values.replace(self.values.get() + 1) == MAX_VALUES {
            return Err(D::Error::custom(format!("more than {MAX_VALUES} values")));
        }
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept_scalars {
    ($($method:ident($($value:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $value)?) -> Result<(), E> { Ok(()) })*
    };
}

impl<'de> Visitor<'de> for Structure<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept_scalars!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let nested = self.nested()?;
        while items.next_element_seed(nested)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let nested = self.nested()?;
        let mut seen = HashSet::new();
        while let Some(key) = members.next_key::<Key>()? {
            if let Some(Key(repeated)) = seen.replace(key) {
                return Err(A::Error::custom(format!("the key {repeated:?} appears twice")));
            }
            members.next_value_seed(nested)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use serde_json::Value;

    use super::*;

    #[test]
    fn nesting_is_limited() {
        let nested = |depth| ["[".repeat(depth), "]".repeat(depth)].concat();
        assert!(parse::<Value>(nested(MAX_DEPTH).as_bytes()).is_ok());
        assert!(matches!(
            parse::<Value>(nested(MAX_DEPTH + 1).as_bytes()),
            Err(JsonError::Malformed(_))
        ));
    }

    #[test]
    fn a_repeated_key_is_refused_however_it_is_spelled() {
        let error = parse::<Value>(br#"{"a": {"b": 1, "\u0062": 2}}"#).unwrap_err();
        assert!(error.to_string().contains("\"b\" appears twice"), "{error}");
    }

    #[test]
    fn errors_name_the_member_but_not_its_value() {
        let error =
            parse::<HashMap<String, u8>>(br#"{"Days": "hunter2, expected x"}"#).unwrap_err();
        assert_eq!(error.to_string(), "Days: expected u8");
    }
}
