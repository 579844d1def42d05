//! A request's parameters, converted as loosely as Vault converts them, and refused in its words.

use std::collections::{BTreeMap, HashMap};

use keyward_core::kv::Document;

use super::duration;

pub struct Schema {
    pub fields: &'static [(&'static str, Kind)],
    /// Whether the URL supplies a parameter named `path`.
    pub has_path: bool,
    pub tells_create_from_update: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    Integer,
    Boolean,
    Map,
    Seconds,
    SignedSeconds,
    Integers,
    Texts,
}

enum Field {
    Text(String),
    Integer(i64),
    Boolean(bool),
    /// An object, or null.
    Map(Document),
    Integers(Vec<i64>),
    Texts(Vec<String>),
}

pub struct Fields {
    values: HashMap<&'static str, Field>,
    pub warnings: Vec<String>,
}

macro_rules! getters {
    ($($method:ident: $variant:ident -> $type:ty;)+) => {$(
        pub fn $method(&self, name: &str) -> Option<$type> {
            match self.values.get(name)? {
                Field::$variant(value) => Some(value.to_owned()),
                _ => None,
            }
        }
    )+};
}

impl Schema {
    /// For an endpoint that names no key.
    pub const fn plain(fields: &'static [(&'static str, Kind)]) -> Self {
        Self { fields, has_path: false, tells_create_from_update: false }
    }

    pub const fn with_path(fields: &'static [(&'static str, Kind)]) -> Self {
        Self { has_path: true, ..Self::plain(fields) }
    }
}

impl Fields {
    pub(super) fn new(
        parameters: &BTreeMap<String, Document>,
        schema: &Schema,
    ) -> Result<Self, String> {
        let (mut values, mut ignored, mut warnings) = (HashMap::new(), Vec::new(), Vec::new());
        for (name, value) in
            parameters.iter().filter(|(name, _)| !(schema.has_path && *name == "path"))
        {
            match schema.fields.iter().find(|(known, _)| known == name) {
                Some((name, kind)) => {
                    let field = convert(value, *kind).map_err(|problem| {
                        format!("error converting input for field {name:?}: {problem}")
                    })?;
                    values.extend(field.map(|field| (*name, field)));
                }
                None => ignored.push(name.as_str()),
            }
        }
        if !ignored.is_empty() {
            warnings.push(format!(
                "Endpoint ignored these unrecognized parameters: [{}]",
                ignored.join(" ")
            ));
        }
        if schema.has_path && parameters.contains_key("path") {
            warnings.push(
                "Endpoint replaced the value of these parameters with the values \
                           captured from the endpoint's path: [path]"
                    .into(),
            );
        }
        Ok(Self { values, warnings })
    }

    getters! {
        text: Text -> String;
        integer: Integer -> i64;
        boolean: Boolean -> bool;
        map: Map -> Document;
        integers: Integers -> Vec<i64>;
        texts: Texts -> Vec<String>;
    }

    /// Moves a large map out instead of copying it.
    pub fn take_map(&mut self, name: &str) -> Option<Document> {
        match self.values.remove(name)? {
            Field::Map(map) => Some(map),
            _ => None,
        }
    }
}

/// Null is the zero of each kind, except that a null duration counts as not given.
fn convert(value: &Document, kind: Kind) -> Result<Option<Field>, String> {
    Ok(Some(match kind {
        Kind::Text => Field::Text(value.loose_text("")?),
        Kind::Integer => Field::Integer(value.loose_integer("")?),
        Kind::Boolean => Field::Boolean(value.loose_boolean()?),
        Kind::Map => Field::Map(value.loose_map("")?),
        Kind::Seconds | Kind::SignedSeconds if value.is_null() => return Ok(None),
        Kind::Seconds | Kind::SignedSeconds => {
            match duration::parse(&value.scalar().ok_or("could not parse duration from input")?)? {
                seconds if seconds < 0 && kind == Kind::Seconds => {
                    return Err(format!("cannot provide negative value '{seconds}'"));
                }
                seconds => Field::Integer(seconds),
            }
        }
        Kind::Integers => Field::Integers(each(value, Document::loose_integer)?),
        Kind::Texts => Field::Texts(
            each(value, Document::loose_text)?.iter().map(|text| text.trim().to_owned()).collect(),
        ),
    }))
}

/// Converts a list, a string with commas in it, or one value.
fn each<T>(
    value: &Document,
    convert: fn(&Document, &str) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let items = match (value.as_list(), value.scalar()) {
        (Some(items), _) => items,
        (_, Some(text)) if text.is_empty() => Vec::new(),
        (_, Some(text)) => {
            text.splitn(Document::MAX_ITEMS, ',').map(|item| Document::of(&item)).collect()
        }
        _ if value.is_null()
            || matches!(value, Document::Object(members) if members.is_empty()) =>
        {
            Vec::new()
        }
        _ => vec![value.clone()],
    };
    let (converted, problems): (Vec<_>, Vec<_>) = items
        .iter()
        .enumerate()
        .map(|(index, item)| convert(item, &format!("[{index}]")))
        .partition(Result::is_ok);
    match problems.into_iter().filter_map(Result::err).take(100).collect::<Vec<_>>() {
        problems if problems.is_empty() => converted.into_iter().collect(),
        problems => Err(format!(
            "decoding failed due to the following error(s):\n\n{}",
            problems.join("\n")
        )),
    }
}

/// Reads a value as another type where Vault would.
pub trait Loose: Sized {
    fn loose_text(&self, place: &str) -> Result<String, String>;
    fn loose_integer(&self, place: &str) -> Result<i64, String>;
    fn loose_boolean(&self) -> Result<bool, String>;
    fn loose_map(&self, place: &str) -> Result<Self, String>;
    fn scalar(&self) -> Option<String>;
    fn unconvertible(&self, place: &str, wanted: &str) -> String;
}

impl Loose for Document {
    fn loose_text(&self, place: &str) -> Result<String, String> {
        match self.leaf() {
            Some("null") => Ok(String::new()),
            Some(flag @ ("true" | "false")) => Ok(u8::from(flag == "true").to_string()),
            _ => self.scalar().ok_or_else(|| self.unconvertible(place, "string")),
        }
    }

    fn loose_integer(&self, place: &str) -> Result<i64, String> {
        let text = self.loose_text(place).map_err(|_| self.unconvertible(place, "int"))?;
        parse_integer(&text).map_err(|fault| {
            format!("'{place}' cannot parse value as 'int': strconv.ParseInt: {fault}")
        })
    }

    fn loose_boolean(&self) -> Result<bool, String> {
        let text = self.loose_text("").map_err(|_| self.unconvertible("", "bool"))?;
        parse_bool(&text).or(text.is_empty().then_some(false)).ok_or_else(|| {
            "'' cannot parse value as 'bool': strconv.ParseBool: invalid syntax".into()
        })
    }

    /// A list of objects is merged into one, which is how HCL encodes a map.
    fn loose_map(&self, place: &str) -> Result<Self, String> {
        let Some(items) = self.as_list() else {
            return if self.leaf().is_none() || self.is_null() {
                Ok(self.clone())
            } else {
                Err(self.unconvertible(place, "map[string]interface {}"))
            };
        };
        let mut members = BTreeMap::new();
        for (index, item) in items.into_iter().enumerate() {
            match item {
                Self::Object(more) => members.extend(more),
                null if null.is_null() => {}
                other => {
                    return Err(other
                        .unconvertible(&format!("{place}[{index}]"), "map[string]interface {}"));
                }
            }
        }
        Ok(Self::Object(members))
    }

    /// The content of a string, or the digits of a number.
    fn scalar(&self) -> Option<String> {
        self.as_string().or_else(|| {
            self.leaf()
                .filter(|raw| raw.starts_with(|first: char| first == '-' || first.is_ascii_digit()))
                .map(str::to_owned)
        })
    }

    fn unconvertible(&self, place: &str, wanted: &str) -> String {
        let found = match self.leaf().and_then(|raw| raw.chars().next()) {
            None => "map[string]interface {}",
            Some('[') => "[]interface {}",
            Some('"') => "string",
            Some('t' | 'f') => "bool",
            Some(_) => "json.Number",
        };
        format!("'{place}' expected type '{wanted}', got unconvertible type '{found}'")
    }
}

pub(super) fn parse_bool(text: &str) -> Option<bool> {
    match text {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Some(true),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Some(false),
        _ => None,
    }
}

/// With Go's prefixes for other bases, so that `010` means the same version as it does to Vault.
fn parse_integer(text: &str) -> Result<i64, &'static str> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text).to_ascii_lowercase();
    let prefixed = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((unsigned.strip_prefix(prefix)?, radix)));
    let (digits, radix) = prefixed.filter(|_| unsigned != "0").unwrap_or((&unsigned, 10));
    match digits {
        _ if text.is_empty() => Ok(0),
        _ if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) => {
            Err("invalid syntax")
        }
        _ => i64::from_str_radix(
            &format!("{}{digits}", if text.starts_with('-') { "-" } else { "" }),
            radix,
        )
        .map_err(|_| "value out of range"),
    }
}
