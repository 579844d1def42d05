//! Tags, and their limits.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::call::Resource;

pub const MAX_TAGS: usize = 50;

static ALLOWED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[\p{L}\p{Z}\p{N}_.:/=+\-@]*$").expect("a valid pattern"));

pub type Tags = BTreeMap<String, String>;

#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Tag {
    pub key: String,
    pub value: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum TagError {
    #[error("{0}")]
    Invalid(String),
    #[error("a resource can have at most {MAX_TAGS} tags")]
    TooMany,
}

/// Checks the tags of one request. A tag without a value has the empty one.
pub fn from_list(list: &[Tag]) -> Result<Tags, TagError> {
    if list.len() > MAX_TAGS {
        return Err(TagError::TooMany);
    }
    let mut tags = Tags::new();
    for Tag { key, value } in list {
        let value = value.clone().unwrap_or_default();
        let problem = if !(1..=128).contains(&key.chars().count()) || value.chars().count() > 256 {
            "needs a key of 1 to 128 characters and a value of at most 256"
        } else if !ALLOWED.is_match(key) || !ALLOWED.is_match(&value) {
            "may hold only letters, digits, spaces and _ . : / = + - @"
        } else if key.to_lowercase().starts_with("aws:") {
            "starts with the reserved prefix aws:"
        } else if tags.insert(key.clone(), value).is_some() {
            "appears twice"
        } else {
            continue;
        };
        return Err(TagError::Invalid(format!(
            "the tag {:?} {problem}",
            keyward_base::text::shortened(key, 128)
        )));
    }
    Ok(tags)
}

pub fn is_value(text: &str) -> bool {
    text.chars().count() <= 256 && ALLOWED.is_match(text)
}

pub fn to_list(tags: Tags) -> Vec<Tag> {
    tags.into_iter().map(|(key, value)| Tag { key, value: Some(value) }).collect()
}

/// Adds and replaces tags, within the limit.
pub fn merge(tags: &mut Tags, added: Tags) -> Result<(), TagError> {
    tags.extend(added);
    if tags.len() > MAX_TAGS { Err(TagError::TooMany) } else { Ok(()) }
}

/// What a request does to a resource's tags.
#[derive(Clone)]
pub enum TagChange {
    Add(Tags),
    Remove(Vec<String>),
}

impl TagChange {
    /// The condition keys of the request.
    pub fn described(&self) -> Resource {
        match self {
            Self::Add(tags) => Resource::default().with_request_tags(tags),
            Self::Remove(keys) => Resource::default().with_tag_keys(keys),
        }
    }

    pub(crate) fn apply(&self, tags: &mut Tags) -> Result<(), TagError> {
        match self {
            Self::Add(added) => merge(tags, added.clone())?,
            Self::Remove(keys) => tags.retain(|key, _| !keys.contains(key)),
        }
        Ok(())
    }
}
