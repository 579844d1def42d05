//! Folders that stand in for S3 buckets.

use std::io;
use std::path::{Path, PathBuf};

use keyward_base::files;
use keyward_base::files::AtomicFile;

use crate::Error;

#[derive(Clone)]
pub struct Buckets(PathBuf);

impl Buckets {
    pub fn in_dir(data_dir: &Path) -> Self {
        Self(data_dir.join("buckets"))
    }

    /// Starts the object `key`, making its bucket if need be. This blocks.
    pub fn create(&self, bucket: &str, key: &str, mode: u32) -> io::Result<AtomicFile> {
        if !is_bucket_name(bucket) || !is_key(key) {
            return Err(io::Error::other("the bucket name or key is not valid"));
        }
        let path = self.0.join(bucket).join(key);
        files::create_dir(path.parent().unwrap_or(&self.0), files::PUBLIC_DIR)?;
        AtomicFile::create(&path, mode)
    }
}

pub fn check_name(name: &str) -> Result<(), Error> {
    if !is_bucket_name(name) {
        return Err(Error::invalid(
            "S3BucketName: must be letters, digits, dots, dashes and underscores, and start and \
             end with a letter or digit",
        ));
    }
    Ok(())
}

/// Whether `key` stays inside its bucket.
pub fn is_key(key: &str) -> bool {
    key.split('/').all(|segment| !["", ".", ".."].contains(&segment))
}

fn is_bucket_name(name: &str) -> bool {
    let alphanumeric = |character: char| character.is_ascii_alphanumeric();
    name.starts_with(alphanumeric)
        && name.ends_with(alphanumeric)
        && !name.contains("..")
        && name.chars().all(|character| alphanumeric(character) || "._-".contains(character))
}
