//! Mounts: the folders at the top, each with its own settings.

use keyward_base::random;
use keyward_store::Tx;
use serde::{Deserialize, Serialize};

use super::errors::invalid_request;
use super::removal::{REMOVALS, Removal};
use super::settings::{Changes, Settings};
use super::{Kv, Target};
use crate::Error;
use crate::call::Authorized;

const MAX_MOUNTS: usize = 1000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Mount {
    pub id: String,
    /// Ends with a slash.
    pub path: String,
    pub options: Options,
    pub settings: Settings,
}

/// Kept and shown. As in Vault's KV engine, which has no leases, none changes what it does.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Options {
    pub description: String,
    pub local: bool,
    pub seal_wrap: bool,
    pub force_no_cache: bool,
    pub default_lease_ttl: i64,
    pub max_lease_ttl: i64,
}

impl Kv {
    pub async fn mounts(&self, _: &Authorized<'_>) -> Result<Vec<Mount>, Error> {
        Ok(self.core.store.read(Mount::all).await?)
    }

    pub async fn create_mount(
        &self,
        allowed: Authorized<'_>,
        path: String,
        options: Options,
    ) -> Result<(), Error> {
        let new = Mount { id: random::uuid(), path, options, settings: Settings::default() };
        allowed.commit(move |tx, _| new.insert_if_path_is_free(tx)).await
    }

    pub async fn set_options(
        &self,
        allowed: Authorized<'_>,
        mount: Mount,
        options: Options,
    ) -> Result<(), Error> {
        change(allowed, mount, |mount| mount.options = options).await
    }

    pub async fn configure(
        &self,
        allowed: Authorized<'_, Target>,
        changes: Changes,
    ) -> Result<(), Error> {
        let (allowed, target) = allowed.split();
        change(allowed, target.mount, move |mount| {
            mount.settings = changes.applied_to(mount.settings)
        })
        .await
    }

    /// With every key in it.
    pub async fn delete_mount(&self, allowed: Authorized<'_>, mount: Mount) -> Result<(), Error> {
        let now = allowed.call().now;
        allowed.commit(move |tx, _| Ok(Removal::at_once(&mount, now).remove_mount(tx)?)).await?;
        self.core.work_off_briefly(REMOVALS).await;
        self.core.store.scrub_erased().await;
        Ok(())
    }
}

impl Mount {
    pub(super) fn insert_if_path_is_free(&self, tx: &Tx<'_>) -> Result<(), Error> {
        let all = Self::all(tx)?;
        if let Some(other) = all
            .iter()
            .find(|other| other.path.starts_with(&self.path) || self.path.starts_with(&other.path))
        {
            return Err(invalid_request(format!("path is already in use at {}", other.path)));
        }
        if all.len() >= MAX_MOUNTS {
            return Err(invalid_request(format!("there can be at most {MAX_MOUNTS} mounts")));
        }
        Ok(self.save(tx)?)
    }
}

async fn change(
    allowed: Authorized<'_>,
    mount: Mount,
    change: impl FnOnce(&mut Mount) + Send + 'static,
) -> Result<(), Error> {
    let save = move |tx: &Tx<'_>, _: &_| {
        let mut mount = Mount::with_id(tx, &mount.id)?.ok_or_else(Error::write_conflict)?;
        change(&mut mount);
        Ok(mount.save(tx)?)
    };
    allowed.commit(save).await
}
