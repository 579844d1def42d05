//! JSON in which only objects are taken apart, so that every number keeps all of its digits.

use std::collections::BTreeMap;

use keyward_base::json::Size;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};

const LIMITS: Size = Size { depth: 128, objects: 20_000, members: 100_000, ..Size::UNLIMITED };

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Document {
    Object(BTreeMap<String, Document>),
    /// Anything else, as it was written.
    Leaf(Box<RawValue>),
}

impl Document {
    /// Of a list that is a parameter.
    pub const MAX_ITEMS: usize = 10_000;

    /// Errors give a position, and never quote the input.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        Self::check_size(bytes)?;
        Self::from_raw(serde_json::from_slice(bytes).map_err(|cause| cause.to_string())?)
    }

    pub fn check_size(json: &[u8]) -> Result<(), String> {
        Size::of(json).check(LIMITS)
    }

    /// At most what a request takes while it holds this text parsed, and one copy of that.
    pub fn memory_for(json: &[u8]) -> usize {
        let Size { objects, members, .. } = Size::of(json);
        2 * (json.len() + 700 * objects.min(LIMITS.objects) + 150 * members.min(LIMITS.members))
    }

    pub fn of(value: &impl Serialize) -> Self {
        to_raw_value(value).map_or_else(|_| Self::null(), Self::Leaf)
    }

    pub fn null() -> Self {
        Self::Leaf(RawValue::NULL.to_owned())
    }

    pub fn is_null(&self) -> bool {
        self.leaf() == Some("null")
    }

    pub fn leaf(&self) -> Option<&str> {
        match self {
            Self::Leaf(raw) => Some(raw.get()),
            Self::Object(_) => None,
        }
    }

    pub fn as_string(&self) -> Option<String> {
        serde_json::from_str(self.leaf()?).ok()
    }

    /// `None` also for a list that is too long to be a parameter.
    pub fn as_list(&self) -> Option<Vec<Self>> {
        serde_json::from_str::<Vec<&RawValue>>(self.leaf()?)
            .ok()
            .filter(|items| items.len() <= Self::MAX_ITEMS)?
            .into_iter()
            .map(|item| Self::from_raw(item).ok())
            .collect()
    }

    /// Applies a JSON merge patch (RFC 7396).
    pub fn merged(self, patch: Self) -> Self {
        let Self::Object(changes) = patch else { return patch };
        let mut members = if let Self::Object(members) = self { members } else { BTreeMap::new() };
        for (name, change) in changes {
            let before = members.remove(&name).unwrap_or_else(Self::null);
            if !change.is_null() {
                members.insert(name, before.merged(change));
            }
        }
        Self::Object(members)
    }

    /// The same keys, with null for every value and for all below `levels`.
    pub fn outline(self, levels: usize) -> Self {
        let Self::Object(members) = self else { return Self::null() };
        let member = |value| match value {
            Self::Object(inner) if levels > 1 && !inner.is_empty() => {
                Self::Object(inner).outline(levels - 1)
            }
            _ => Self::null(),
        };
        Self::Object(members.into_iter().map(|(name, value)| (name, member(value))).collect())
    }

    fn from_raw(raw: &RawValue) -> Result<Self, String> {
        Self::take(&mut raw.get())
    }

    /// Takes one value off text that is known to be JSON. Each byte is read once, however deep.
    fn take(rest: &mut &str) -> Result<Self, String> {
        if !skip(rest, '{') {
            return take_next(rest).map(Self::Leaf);
        }
        let mut members = BTreeMap::new();
        while !skip(rest, '}') {
            let name = take_next(rest)?;
            skip(rest, ':');
            members.insert(name, Self::take(rest)?);
            skip(rest, ',');
        }
        Ok(Self::Object(members))
    }
}

fn skip(rest: &mut &str, mark: char) -> bool {
    rest.trim_start().strip_prefix(mark).map(|after| *rest = after).is_some()
}

fn take_next<T: DeserializeOwned>(rest: &mut &str) -> Result<T, String> {
    let mut values = serde_json::Deserializer::from_str(rest).into_iter();
    let value = values.next().ok_or("unexpected end")?.map_err(|cause| cause.to_string())?;
    *rest = rest.get(values.byte_offset()..).unwrap_or("");
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Document {
        Document::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_patch_keeps_every_digit() {
        let patched =
            parse(r#"{"a": {"n": 1.10, "gone": 1}, "big": 123456789012345678901234567890}"#)
                .merged(parse(r#"{"a": {"gone": null, "new": {"x": null, "e": 1E+2}}}"#));
        assert_eq!(
            serde_json::to_string(&patched).unwrap(),
            r#"{"a":{"n":1.10,"new":{"e":1E+2}},"big":123456789012345678901234567890}"#
        );
    }

    #[test]
    fn nesting_is_limited_but_brackets_in_strings_do_not_count() {
        let nested = |depth| ["[".repeat(depth), "]".repeat(depth)].concat();
        assert!(Document::parse(nested(LIMITS.depth).as_bytes()).is_ok());
        assert!(Document::parse(nested(LIMITS.depth + 1).as_bytes()).is_err());
        assert!(Document::parse(format!(r#""\"{}""#, nested(1000)).as_bytes()).is_ok());
    }
}
