//! A backup's file: a tar archive of the data directory, which ends with a manifest of hashes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::io::{BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path};

use anyhow::{Context, ensure};
use aws_lc_rs::digest;
use aws_lc_rs::digest::SHA256;
use jiff::Timestamp;
use keyward_base::files;
use keyward_base::files::AtomicFile;
use keyward_store::{DATABASE_FILE, DataDir};
use serde::{Deserialize, Serialize};

pub const FOLDERS: [&str; 2] = [keyward_store::audit::FOLDER, "buckets"];
const MANIFEST: &str = "manifest.json";
const FORMAT: u32 = 1;
const MAX_MANIFEST_BYTES: usize = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    pub account: String,
    pub created_at: Timestamp,
    /// The SHA-256 of each file.
    files: BTreeMap<String, String>,
    /// The files that do not match it.
    #[serde(skip)]
    pub damaged: Vec<String>,
}

pub struct Writer {
    archive: tar::Builder<AtomicFile>,
    manifest: Manifest,
}

impl Writer {
    pub fn create(path: &Path, account: String, created_at: Timestamp) -> io::Result<Self> {
        let manifest = Manifest {
            format: FORMAT,
            account,
            created_at,
            files: BTreeMap::new(),
            damaged: Vec::new(),
        };
        Ok(Self {
            archive: tar::Builder::new(AtomicFile::create(path, files::PRIVATE_FILE)?),
            manifest,
        })
    }

    /// `next` is given the offset, and returns the bytes from there or none at the end.
    pub async fn add(
        &mut self,
        name: &str,
        mut next: impl AsyncFnMut(u64) -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<()> {
        let (mut header, mut hash, mut offset) = (self.header(), digest::Context::new(&SHA256), 0);
        let mut entry = self.archive.append_writer(&mut header, name)?;
        loop {
            let bytes = next(offset).await?;
            if bytes.is_empty() {
                break;
            }
            entry.write_all(&bytes)?;
            hash.update(&bytes);
            offset += bytes.len() as u64;
        }
        entry.finish()?;
        self.manifest.files.insert(name.to_owned(), hex::encode(hash.finish()));
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<AtomicFile> {
        let (mut header, manifest) = (self.header(), serde_json::to_vec_pretty(&self.manifest)?);
        header.set_size(manifest.len() as u64);
        self.archive.append_data(&mut header, MANIFEST, &manifest[..])?;
        self.archive.into_inner()
    }

    fn header(&self) -> tar::Header {
        let mut header = tar::Header::new_gnu();
        header.set_mode(files::PRIVATE_FILE);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(self.manifest.created_at.as_second().unsigned_abs());
        header
    }
}

/// Unpacks into an empty directory, and compares every hash. `progress` is told the bytes so far.
pub fn unpack(
    backup: impl Read,
    dir: &Path,
    mut progress: impl FnMut(u64),
) -> anyhow::Result<Manifest> {
    // The library's errors quote the bytes that it took for a header.
    let unreadable = |_| anyhow::anyhow!("it is not a backup, or it is damaged or cut short");
    let (mut archive, mut hashes, mut manifest) =
        (tar::Archive::new(BufReader::new(backup)), BTreeMap::new(), None);
    for entry in archive.entries().map_err(unreadable)? {
        let mut entry = entry.map_err(unreadable)?;
        let (name, start) =
            (String::from_utf8_lossy(&entry.path_bytes()).into_owned(), entry.raw_file_position());
        if name == MANIFEST {
            manifest = Some(files::read_bounded(entry, MAX_MANIFEST_BYTES).map_err(unreadable)?);
            continue;
        }
        ensure!(
            entry.header().entry_type().is_file() && belongs(&name),
            "it holds {name:?}, which no backup has"
        );
        let hash = copy_out(&mut entry, &dir.join(&name), |done| progress(start + done));
        hashes.insert(name.clone(), hash.with_context(|| format!("cannot unpack {name}"))?);
    }
    let manifest =
        manifest.context("it is not a backup, or it is cut short: it has no manifest")?;
    let format =
        serde_json::from_slice::<serde_json::Value>(&manifest).unwrap_or_default()["format"]
            .as_u64();
    ensure!(format <= Some(FORMAT.into()), "it was made by a newer version of keyward; upgrade");
    let manifest: Manifest =
        serde_json::from_slice(&manifest).ok().context("its manifest is damaged")?;
    let names: BTreeSet<_> = manifest.files.keys().chain(hashes.keys()).collect();
    let damaged = names
        .into_iter()
        .filter(|name| manifest.files.get(*name) != hashes.get(*name))
        .cloned()
        .collect();
    ensure!(hashes.contains_key(DATABASE_FILE), "it holds no database");
    Ok(Manifest { damaged, ..manifest })
}

/// Copies what a backup would hold from the data directory of an agent that is not running.
pub fn copy_directory(source: &Path, dir: &Path, account: &str) -> anyhow::Result<Manifest> {
    let database = source.join(DATABASE_FILE).metadata().context("it holds no database")?;
    let _lock = DataDir::lock(source)?;
    let mut parts = vec![DATABASE_FILE.to_owned(), format!("{DATABASE_FILE}-wal")];
    parts.retain(|name| source.join(name).exists());
    FOLDERS.into_iter().try_for_each(|folder| list_folder(source, folder, &mut parts))?;
    for name in parts {
        copy_out(&mut File::open(source.join(&name))?, &dir.join(&name), |_| ())?;
    }
    let created_at = database.modified()?.try_into()?;
    Ok(Manifest {
        format: FORMAT,
        account: account.to_owned(),
        created_at,
        files: BTreeMap::new(),
        damaged: Vec::new(),
    })
}

/// Adds the names of the files below `folder`. A bucket may be a link to a folder elsewhere.
pub fn list_folder(data_dir: &Path, folder: &str, names: &mut Vec<String>) -> io::Result<()> {
    if !data_dir.join(folder).is_dir() {
        return Ok(());
    }
    for entry in std::fs::read_dir(data_dir.join(folder))? {
        let entry = entry?;
        // Files that are still being written start with a dot.
        let Some(name) = entry
            .file_name()
            .to_str()
            .filter(|name| !name.starts_with('.'))
            .map(|name| format!("{folder}/{name}"))
        else {
            continue;
        };
        match entry.file_type()? {
            kind if kind.is_file() => names.push(name),
            kind if kind.is_dir() || folder == "buckets" => list_folder(data_dir, &name, names)?,
            _ => {}
        }
    }
    Ok(())
}

fn belongs(name: &str) -> bool {
    let is_in_folder = name.split_once('/').is_some_and(|(folder, _)| FOLDERS.contains(&folder));
    name == DATABASE_FILE
        || (is_in_folder
            && Path::new(name).components().all(|part| matches!(part, Component::Normal(_))))
}

fn copy_out(
    source: &mut impl Read,
    path: &Path,
    mut progress: impl FnMut(u64),
) -> io::Result<String> {
    files::create_dir(path.parent().unwrap_or(path), files::PRIVATE_DIR)?;
    let mut file =
        File::options().write(true).create_new(true).mode(files::PRIVATE_FILE).open(path)?;
    let (mut buffer, mut hash, mut done) = (vec![0; 1 << 20], digest::Context::new(&SHA256), 0);
    while let length @ 1.. = source.read(&mut buffer)? {
        file.write_all(&buffer[..length])?;
        hash.update(&buffer[..length]);
        done += length as u64;
        progress(done);
    }
    file.sync_all()?;
    files::sync_parent(path)?;
    Ok(hex::encode(hash.finish()))
}
