//! The checks that all JSON input passes before it is interpreted.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeOwned, Deserializer, Error, MapAccess, SeqAccess, Visitor};

pub const MAX_DEPTH: usize = 32;
/// Each value may take hundreds of times its size once it is parsed.
const LIMITS: Size = Size { depth: MAX_DEPTH, values: 50_000, ..Size::UNLIMITED };

/// How large a document is, or may be. It is counted before parsing, so that nothing is built of
/// one that is too large, and because the parser skips over raw values without any limit.
#[derive(Clone, Copy, Default)]
pub struct Size {
    pub depth: usize,
    pub objects: usize,
    pub members: usize,
    pub values: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum JsonError {
    /// Not JSON, nested too deeply, or ambiguous.
    #[error("{0}")]
    Malformed(String),
    /// Good JSON of the wrong shape. The message names the member and never quotes a value.
    #[error("{0}")]
    WrongShape(String),
}

impl Size {
    pub const UNLIMITED: Self =
        Self { depth: usize::MAX, objects: usize::MAX, members: usize::MAX, values: usize::MAX };

    pub fn of(json: &[u8]) -> Self {
        let (mut size, mut depth) = (Self { values: 1, ..Self::default() }, 0_usize);
        let (mut bytes, mut has_just_opened) = (json.iter(), false);
        while let Some(byte) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
            size.values += usize::from(*byte == b',' || (has_just_opened && !b"]}".contains(byte)));
            has_just_opened = b"[{".contains(byte);
            match byte {
                b'"' => {
                    while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(&b'\\') {
                        bytes.next();
                    }
                }
                b'{' | b'[' => {
                    depth += 1;
                    size.depth = size.depth.max(depth);
                    size.objects += usize::from(*byte == b'{');
                }
                b'}' | b']' => depth = depth.saturating_sub(1),
                b':' => size.members += 1,
                _ => {}
            }
        }
        size
    }

    pub fn check(self, limits: Self) -> Result<(), String> {
        if self.depth > limits.depth {
            Err(format!("nested deeper than {} levels", limits.depth))
        } else if self.objects > limits.objects || self.members > limits.members {
            Err(format!("more than {} objects or {} members", limits.objects, limits.members))
        } else if self.values > limits.values {
            Err(format!("more than {} values", limits.values))
        } else {
            Ok(())
        }
    }
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, JsonError> {
    Size::of(bytes).check(LIMITS).map_err(JsonError::Malformed)?;
    serde_json::from_slice::<DistinctKeys>(bytes)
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

/// Any document in which no key appears twice in one object.
struct DistinctKeys;

#[derive(Deserialize, PartialEq, Eq, Hash)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Deserialize<'de> for DistinctKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self).map(|()| Self)
    }
}

macro_rules! accept_scalars {
    ($($method:ident($($value:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $value)?) -> Result<(), E> { Ok(()) })*
    };
}

impl<'de> Visitor<'de> for DistinctKeys {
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
        while items.next_element::<Self>()?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let mut seen = HashSet::new();
        while let Some(key) = members.next_key::<Key>()? {
            if let Some(Key(repeated)) = seen.replace(key) {
                return Err(A::Error::custom(format!("the key {repeated:?} appears twice")));
            }
            members.next_value::<Self>()?;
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
    fn sizes_are_counted_outside_strings() {
        let Size { depth, objects, members, values } =
            Size::of(br#"{"a": [1, "[,\":", { }], "b": []}"#);
        assert_eq!((depth, objects, members, values), (3, 2, 2, 6));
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
