//! The text of the configuration file, and errors that point into it.

use std::fmt::Display;
use std::fs::File;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};

use keyward_base::{files, text};
use serde::de::DeserializeOwned;
use toml::Spanned;

const MAX_BYTES: usize = 1 << 20;

/// Names the file, the line and the key. It never quotes the line, which might hold a PIN.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

pub struct Source {
    path: PathBuf,
    text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let failed = |cause: &dyn Display| ConfigError(format!("{}: {cause}", path.display()));
        let bytes = File::open(path)
            .and_then(|file| files::read_bounded(file, MAX_BYTES))
            .map_err(|cause| failed(&cause))?;
        let text = text::decode(&bytes)
            .ok_or_else(|| failed(&"it is not UTF-8 or UTF-16 text"))?
            .into_owned();
        Ok(Self { path: std::path::absolute(path).map_err(|cause| failed(&cause))?, text })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let document = toml::Deserializer::parse(&self.text).map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            self.error(span.clone(), self.key_on_line(span.start), error.message())
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| {
            let segments = error
                .path()
                .iter()
                .map(ToString::to_string)
                .filter(|segment| !segment.starts_with("$__"));
            self.error(
                error.inner().span().unwrap_or(0..0),
                &segments.collect::<Vec<_>>().join("."),
                keyward_base::json::without_values(error.inner().message()),
            )
        })
    }

    pub fn error(&self, span: Range<usize>, key: &str, problem: impl Display) -> ConfigError {
        let key = if key.is_empty() { String::new() } else { format!("{key}: ") };
        ConfigError(format!(
            "{}, line {}: {key}{problem}",
            self.path.display(),
            self.line_index(span.start) + 1
        ))
    }

    /// Converts a value, and blames its key and line if that fails.
    pub fn check<T, U, E: Display>(
        &self,
        key: &str,
        value: &Spanned<T>,
        convert: impl FnOnce(&T) -> Result<U, E>,
    ) -> Result<U, ConfigError> {
        convert(value.get_ref()).map_err(|problem| self.error(value.span(), key, problem))
    }

    pub fn optional<T, U, E: Display>(
        &self,
        key: &str,
        value: &Option<Spanned<T>>,
        convert: impl FnOnce(&T) -> Result<U, E>,
    ) -> Result<Option<U>, ConfigError> {
        value.as_ref().map(|value| self.check(key, value, convert)).transpose()
    }

    pub fn number(
        &self,
        key: &str,
        value: &Option<Spanned<u32>>,
        range: RangeInclusive<u32>,
    ) -> Result<Option<u32>, ConfigError> {
        self.optional(key, value, |number| {
            Some(*number)
                .filter(|number| range.contains(number))
                .ok_or_else(|| format!("must be from {} to {}", range.start(), range.end()))
        })
    }

    /// Relative paths start at the file's directory.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("/")).join(path)
    }

    fn line_index(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
    }

    fn key_on_line(&self, offset: usize) -> &str {
        let key = self
            .text
            .lines()
            .nth(self.line_index(offset))
            .and_then(|line| line.split_once('='))
            .map_or("", |(key, _)| key.trim());
        if key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte)) {
            key
        } else {
            ""
        }
    }
}
