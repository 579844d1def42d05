//! `update`: keeps one section of the AWS credentials file fresh.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, bail};
use keyward_base::files;

use super::log;
use super::refresh::Refresher;
use super::session::{Credentials, Requester};

const MARGIN: Duration = Duration::from_secs(5 * 60);
/// Looking this often also notices a renewed certificate, and a machine that has slept.
const LOOK_EVERY: Duration = Duration::from_secs(2);

pub async fn run(requester: Arc<Requester>, profile: &str, once: bool) -> anyhow::Result<()> {
    if profile.is_empty()
        || profile.contains(|character: char| character.is_control() || "[]".contains(character))
    {
        bail!("--profile must be a name without brackets or line breaks");
    }
    let given = std::env::var_os("AWS_SHARED_CREDENTIALS_FILE")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from);
    let path = given
        .or_else(|| Some(std::env::home_dir()?.join(".aws/credentials")))
        .context("neither AWS_SHARED_CREDENTIALS_FILE nor HOME is set")?;
    let (refresher, mut written) = (Refresher::new(requester, MARGIN), None);
    loop {
        let credentials = refresher.current().await?.credentials;
        if written.as_ref() != Some(&credentials) {
            store(&path, profile, &credentials)
                .with_context(|| format!("cannot update {}", path.display()))?;
            if once {
                return Ok(());
            }
            log(&format!(
                "Credentials will be refreshed at {:.0}",
                credentials.expires_at().saturating_sub(MARGIN)?
            ));
            written = Some(credentials);
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

fn store(path: &Path, profile: &str, credentials: &Credentials) -> anyhow::Result<()> {
    // A link is followed, not replaced.
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let dir = path
        .parent()
        .filter(|_| !path.exists() || path.is_file())
        .context("it is not a regular file")?;
    files::create_dir(dir, files::PRIVATE_DIR)?;
    // On the directory, since the file itself is replaced. Helpers for other profiles wait here.
    let lock = File::open(dir)?;
    lock.lock()?;
    let old = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        content => content?,
    };
    if old.contains(&0) {
        bail!("it is UTF-16 or not text, which SDKs cannot read either; save it as UTF-8");
    }
    Ok(files::write_atomically(
        &path,
        &with_credentials(&old, profile, credentials),
        files::PRIVATE_FILE,
    )?)
}

/// Every other line stays, byte for byte.
fn with_credentials(old: &[u8], profile: &str, credentials: &Credentials) -> Vec<u8> {
    let end = if old.windows(2).any(|pair| pair == b"\r\n") { "\r\n" } else { "\n" };
    let mut lines: Vec<Vec<u8>> =
        old.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::to_vec).collect();
    lines
        .last_mut()
        .filter(|last| !last.ends_with(b"\n"))
        .into_iter()
        .for_each(|last| last.extend(end.bytes()));
    let text = |line: &[u8]| {
        String::from_utf8_lossy(line).trim_start_matches('\u{feff}').trim().to_owned()
    };
    let section =
        |line: &[u8]| Some(text(line).strip_prefix('[')?.split_once(']')?.0.trim().to_owned());
    let mut place = lines
        .iter()
        .position(|line| section(line).as_deref() == Some(profile))
        .unwrap_or_else(|| {
            lines.extend([format!("[{profile}]{end}").into(), end.into()]);
            lines.len() - 2
        });
    let start = place + 1;
    for (name, value) in [
        ("aws_access_key_id", &credentials.access_key_id),
        ("aws_secret_access_key", &credentials.secret_access_key),
        ("aws_session_token", &credentials.session_token),
    ] {
        let sets_it = |line: &Vec<u8>| {
            text(line)
                .split_once(['=', ':'])
                .is_some_and(|(key, _)| key.trim().eq_ignore_ascii_case(name))
        };
        let found =
            lines[start..].iter().take_while(|line| section(line).is_none()).position(sets_it);
        let line = format!("{name} = {value}{end}").into();
        place = found.map_or(place + 1, |offset| start + offset);
        if found.is_some() { lines[place] = line } else { lines.insert(place, line) }
    }
    lines.concat()
}
