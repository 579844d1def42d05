//! The `[vault]` table.

use serde::Deserialize;
use toml::Spanned;

use super::source::{ConfigError, Source};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VaultTable {
    iam_server_id: Option<Spanned<String>>,
}

impl VaultTable {
    pub fn iam_server_id(&self, source: &Source) -> Result<Option<String>, ConfigError> {
        source.optional("vault.iam_server_id", &self.iam_server_id, |id| iam_server_id(id))
    }
}

/// Clients send it in a header, and signing would change its white space.
pub fn iam_server_id(text: &str) -> Result<String, &'static str> {
    if (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(text.to_owned());
    }
    Err("must be 1 to 255 ASCII characters without spaces, such as the agent's DNS name")
}
