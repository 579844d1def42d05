//! A secret's value as a command hands it on: whole, or one field of its JSON.

use std::collections::BTreeMap;
use std::io::IsTerminal;

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keyward_base::secret::SecretBytes;
use serde_json::Value;
use serde_json::value::RawValue;

use super::client::text;

/// From the reply to GetSecretValue.
pub fn of_secret(reply: &Value) -> anyhow::Result<SecretBytes> {
    Ok(match reply["SecretString"].as_str() {
        Some(text) => text.as_bytes().to_vec().into(),
        None => STANDARD.decode(text(&reply["SecretBinary"]))?.into(),
    })
}

/// A string without its quotes, and anything else as the JSON that it is. No error quotes the value.
pub fn field(value: &SecretBytes, name: &str) -> anyhow::Result<SecretBytes> {
    let text = keyward_base::text::decode(value.expose()).unwrap_or_default();
    let fields: Option<BTreeMap<String, &RawValue>> = serde_json::from_str(&text).ok();
    let fields = fields.context("its value is not a JSON object")?;
    let found = fields.get(name).map(|json| json.get()).filter(|json| *json != "null");
    let json = found.with_context(|| format!("it has no field {name:?}"))?;
    Ok(serde_json::from_str::<String>(json).unwrap_or_else(|_| json.to_owned()).into_bytes().into())
}

/// Byte for byte, except that a terminal gets a final line break.
pub fn for_output(value: &SecretBytes) -> Vec<u8> {
    let needs_break = std::io::stdout().is_terminal() && !value.expose().ends_with(b"\n");
    [value.expose(), if needs_break { b"\n" } else { b"" }].concat()
}
