//! The folder in which a backup is made ready.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, bail};
use keyward_base::{files, random};
use keyward_core::backup::FOLDERS;
use keyward_store::{DATABASE_FILE, DataDir, MEMBERSHIP_FILE, RESTORING_FOLDER};

use crate::config::Config;

/// Removed when dropped, unless a part of it has been put in place.
pub struct Staging {
    path: PathBuf,
    data_dir: Option<DataDir>,
    is_half_placed: bool,
}

impl Staging {
    pub fn temporary() -> io::Result<Self> {
        let path = std::env::temp_dir().join(format!("keyward-{}", random::uuid()));
        fs::DirBuilder::new().mode(files::PRIVATE_DIR).create(&path)?;
        Ok(Self { path, data_dir: None, is_half_placed: false })
    }

    /// Locks the data directory, which must hold no data.
    pub fn in_unused(config: &Config) -> anyhow::Result<Self> {
        let data_dir = DataDir::lock(&config.data_dir)?;
        let (dir, path) = (data_dir.path(), data_dir.path().join(RESTORING_FOLDER));
        let is_taken = |name: &&str| dir.join(name).symlink_metadata().is_ok();
        // The database goes last, so without one these can only be from a restore that was cut short.
        if !is_taken(&DATABASE_FILE) && path.join(DATABASE_FILE).exists() {
            FOLDERS
                .into_iter()
                .filter(is_taken)
                .try_for_each(|name| fs::remove_dir_all(dir.join(name)))?;
        }
        if let Some(name) = [DATABASE_FILE, "keyward.db-wal", MEMBERSHIP_FILE]
            .into_iter()
            .chain(FOLDERS)
            .find(is_taken)
        {
            bail!(
                "{} already holds data ({name}), and nothing was changed; move the directory \
                 aside, or configure another data_dir",
                dir.display()
            );
        }
        if path.exists() {
            fs::remove_dir_all(&path)?;
        }
        files::create_dir(&path, files::PRIVATE_DIR)?;
        Ok(Self { path, data_dir: Some(data_dir), is_half_placed: false })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn put_in_place(mut self) -> anyhow::Result<()> {
        let dir = self.data_dir.as_ref().context("there is no data directory")?.path();
        self.is_half_placed = true;
        for name in
            FOLDERS.into_iter().chain([DATABASE_FILE]).filter(|name| self.path.join(name).exists())
        {
            files::rename_new(&self.path.join(name), &dir.join(name))?;
            files::sync_parent(&dir.join(name))?;
        }
        self.is_half_placed = false;
        Ok(())
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.is_half_placed {
            let _ = fs::remove_dir_all(&self.path);
        }
        // Root may be restoring for the service's user, even if only a rejected PIN is left here.
        if let Some(dir) = self.data_dir.as_ref().map(DataDir::path)
            && let Err(error) = files::give_to_owner(dir)
        {
            crate::cli::output::warn(&format!(
                "cannot give the files in {} to its owner: {error}",
                dir.display()
            ));
        }
    }
}
