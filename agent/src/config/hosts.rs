//! The `[hosts]` table.

use std::fs::File;
use std::path::{Path, PathBuf};

use keyward_base::files;
use keyward_pki::certificate::Certificate;
use serde::Deserialize;
use toml::Spanned;

use super::source::{ConfigError, Source};

const MAX_FILE_BYTES: usize = 4 << 20;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostsTable {
    manufacturer_roots: Option<Spanned<PathBuf>>,
}

impl HostsTable {
    pub fn manufacturer_roots(&self, source: &Source) -> Result<Vec<Certificate>, ConfigError> {
        let read = |path: &PathBuf| certificates(&source.resolve(path));
        Ok(source
            .optional("hosts.manufacturer_roots", &self.manufacturer_roots, read)?
            .unwrap_or_default())
    }
}

pub fn certificates(path: &Path) -> Result<Vec<Certificate>, String> {
    let content = File::open(path).and_then(|file| files::read_bounded(file, MAX_FILE_BYTES));
    let content = content.map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    Certificate::parse_chain(&content)
        .map_err(|fault| format!("cannot use {}: {fault}", path.display()))
}
