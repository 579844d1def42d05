//! `credential-process`, and its optional cache on disk.

use std::fs;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use keyward_base::files;
use serde::Serialize;

use super::log;
use super::session::{Credentials, Requester};

/// SDKs ask again when 15 minutes are left, and would be given the same credentials in a loop.
const REUSABLE_WITH: Duration = Duration::from_secs(16 * 60);

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Shown {
    version: u8,
    access_key_id: String,
    secret_access_key: String,
    session_token: String,
    expiration: String,
}

pub async fn credentials(
    requester: Arc<Requester>,
    cache_dir: Option<&Path>,
) -> anyhow::Result<Vec<u8>> {
    let Credentials { access_key_id, secret_access_key, session_token, expiration } =
        match cache_dir {
            Some(dir) => through_cache(&requester, dir).await?,
            None => requester.create_session().await?,
        };
    Ok(serde_json::to_vec(&Shown {
        version: 1,
        access_key_id,
        secret_access_key,
        session_token,
        expiration,
    })?)
}

async fn through_cache(requester: &Arc<Requester>, dir: &Path) -> anyhow::Result<Credentials> {
    // Runs that start together wait here, and then find what the first has fetched.
    let _lock =
        lock_private_dir(dir).with_context(|| format!("cannot use the cache {}", dir.display()))?;
    let read = |path: &Path| serde_json::from_slice::<Credentials>(&fs::read(path).ok()?).ok();
    let path = dir.join(format!("{}.credentials", requester.fingerprint()));
    let cached = read(&path).filter(|cached| !cached.time_left().is_zero());
    if let Some(fresh) = cached.clone().filter(|cached| cached.time_left() > REUSABLE_WITH) {
        return Ok(fresh);
    }
    let credentials = match (requester.create_session().await, cached) {
        (Err(error), Some(valid)) => {
            log(&format!("keeping the credentials that expire at {}: {error:#}", valid.expiration));
            return Ok(valid);
        }
        (outcome, _) => outcome?,
    };
    for other in fs::read_dir(dir)?
        .flatten()
        .map(|entry| entry.path())
        .filter(|other| other.extension() == path.extension())
    {
        if read(&other).is_some_and(|old| old.time_left().is_zero()) {
            fs::remove_file(other)?;
        }
    }
    files::write_atomically(&path, &serde_json::to_vec(&credentials)?, files::PRIVATE_FILE)
        .with_context(|| format!("cannot write to {}", dir.display()))?;
    Ok(credentials)
}

fn lock_private_dir(dir: &Path) -> anyhow::Result<File> {
    files::create_dir(dir, files::PRIVATE_DIR)?;
    let handle = File::open(dir)?;
    let found = handle.metadata()?;
    if found.uid() != nix::unistd::geteuid().as_raw() || found.mode() & 0o022 != 0 {
        bail!("it must belong to this user, and be writable by no other");
    }
    Ok(handle.lock().map(|()| handle)?)
}
