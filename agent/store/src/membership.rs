//! What ties a data directory to a shared database, so that it is never served with another.

use std::io::ErrorKind;
use std::path::Path;

use keyward_base::{files, random};
use serde::{Deserialize, Serialize};

use super::StoreError;

pub const MEMBERSHIP_FILE: &str = "membership.json";

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Membership {
    pub deployment: String,
    pub agent: String,
    /// False until the agent has shown that it has the deployment's keys.
    pub has_joined: bool,
}

impl Membership {
    pub fn applying_to(deployment: String) -> Self {
        Self { deployment, agent: random::uuid(), has_joined: false }
    }

    pub fn read(dir: &Path) -> Result<Option<Self>, StoreError> {
        match std::fs::read(dir.join(MEMBERSHIP_FILE)) {
            Ok(content) => serde_json::from_slice(&content).map(Some).map_err(unusable),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(unusable(cause)),
        }
    }

    pub fn write(&self, dir: &Path) -> Result<(), StoreError> {
        let content = serde_json::to_vec(self).map_err(unusable)?;
        files::write_atomically(&dir.join(MEMBERSHIP_FILE), &content, files::PRIVATE_FILE)
            .map_err(unusable)
    }
}

pub fn check_is_not_shared(dir: &Path) -> Result<(), StoreError> {
    if Membership::read(dir)?.is_some_and(|membership| membership.has_joined) {
        return Err(StoreError::Failed(format!(
            "{MEMBERSHIP_FILE} shows that this directory's data is in PostgreSQL; name that \
             database, or use an empty directory"
        )));
    }
    Ok(())
}

fn unusable(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Failed(format!("cannot use {MEMBERSHIP_FILE}: {cause}"))
}
