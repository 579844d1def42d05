//! Files and values that people give on the command line.

use std::fs::File;
use std::path::Path;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keyward_base::{files, text};
use keyward_store::PostgresSettings;
use serde_json::{Value, json};

const MAX_FILE_BYTES: usize = 2 << 20;

/// Reads a file, or standard input for `-`.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let content = if path == Path::new("-") {
        files::read_bounded(std::io::stdin(), MAX_FILE_BYTES)
    } else {
        File::open(path).and_then(|file| files::read_bounded(file, MAX_FILE_BYTES))
    };
    content.with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_text(path: &Path) -> anyhow::Result<String> {
    Ok(text::decode(&read(path)?)
        .with_context(|| format!("{} is not UTF-8 or UTF-16 text", path.display()))?
        .into_owned())
}

pub fn blob(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// `KEY=VALUE` as the APIs' tag.
pub fn tag(text: &str) -> Result<Value, String> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok(json!({"Key": key, "Value": value}))
}

/// A lifetime such as `90d` as Private CA's `Validity`.
pub fn validity(text: &str) -> Result<Value, String> {
    let expected = || "expected a number and a unit, such as 12h, 90d, 6mo or 10y".to_owned();
    let (count, unit) = text.trim().split_at(
        text.trim().find(|character: char| !character.is_ascii_digit()).ok_or_else(expected)?,
    );
    let count =
        i64::from(count.parse::<u32>().ok().filter(|count| *count > 0).ok_or_else(expected)?);
    let (kind, value) = match unit.trim().to_ascii_lowercase().as_str() {
        "h" | "hour" | "hours" => ("ABSOLUTE", jiff::Timestamp::now().as_second() + count * 3600),
        "d" | "day" | "days" => ("DAYS", count),
        "mo" | "month" | "months" => ("MONTHS", count),
        "y" | "year" | "years" => ("YEARS", count),
        _ => return Err(expected()),
    };
    Ok(json!({"Type": kind, "Value": value}))
}

/// Seconds, from a duration as Vault writes it. The parser's own errors would quote the text.
pub fn duration(text: &str) -> Result<i64, &'static str> {
    keyward_api::vault::protocol::duration::parse(text)
        .map_err(|_| "expected a number and a unit, such as 90s, 15m, 12h or 30d")
}

/// One of a set of names, in any case and with `-` for `_`.
pub fn one_of<T: Copy + std::fmt::Display>(all: &[T], text: &str) -> Result<T, String> {
    let plain = |name: &str| name.to_ascii_lowercase().replace(['-', '_'], "");
    let found = all.iter().find(|known| plain(&known.to_string()) == plain(text));
    found.copied().ok_or_else(|| {
        format!(
            "expected one of {}",
            all.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
        )
    })
}

/// Not left to clap, whose error would quote the password.
pub fn database(url: &str) -> anyhow::Result<PostgresSettings> {
    let mut settings = PostgresSettings::parse(url, Path::new(""), |root| {
        keyward_client::http::tls::config(root.into())
    })
    .map_err(|problem| anyhow::anyhow!("--database: {problem}"))?;
    if let Ok(password) = std::env::var("PGPASSWORD")
        && !settings.has_password_in_url()
    {
        settings.password =
            Some(std::sync::Arc::new(move || Ok(password.clone().into_bytes().into())));
    }
    Ok(settings)
}
