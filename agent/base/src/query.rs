//! The one reader of query strings and forms.

use percent_encoding::percent_decode_str;

/// Each name with its value, still encoded. A name without `=` has an empty value.
pub fn raw_pairs(query: &str) -> impl Iterator<Item = (&str, &str)> {
    items(query).map(|(name, value)| (name, value.unwrap_or("")))
}

/// As AWS reads them: a `+` stays a `+`.
pub fn pairs(query: &str) -> impl Iterator<Item = (String, String)> {
    raw_pairs(query).map(|(name, value)| (decode(name), decode(value)))
}

/// As [`pairs`], without the names that have no `=`.
pub fn assignments(query: &str) -> impl Iterator<Item = (String, String)> {
    items(query).filter_map(|(name, value)| Some((decode(name), decode(value?))))
}

/// As Go reads them: a `+` is a space.
pub fn form_pairs(query: &str) -> impl Iterator<Item = (String, String)> {
    let decode = |text: &str| decode(&text.replace('+', " "));
    raw_pairs(query).map(move |(name, value)| (decode(name), decode(value)))
}

pub fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn items(query: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let items = query.split('&').filter(|item| !item.is_empty());
    items.map(|item| item.split_once('=').map_or((item, None), |(name, value)| (name, Some(value))))
}
