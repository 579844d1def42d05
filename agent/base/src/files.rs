//! Files that survive a crash whole, with explicit permissions.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, RenameFlags, renameat2};
use nix::sys::statvfs::statvfs;
use nix::unistd::linkat;

pub const PRIVATE_DIR: u32 = 0o700;
pub const PRIVATE_FILE: u32 = 0o600;
pub const PUBLIC_DIR: u32 = 0o755;
pub const PUBLIC_FILE: u32 = 0o644;

/// Makes `path` and any missing parents durably. An existing directory keeps its mode.
pub fn create_dir(path: &Path, mode: u32) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_dir(parent(path), mode)?;
    match DirBuilder::new().mode(mode).create(path) {
        Err(_) if path.is_dir() => Ok(()),
        result => result.and_then(|()| sync_parent(path)),
    }
}

/// Replaces `path`, so that a reader or a crash finds either the old content or the new.
pub fn write_atomically(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let mut file = AtomicFile::create(path, mode)?;
    file.write_all(content)?;
    file.commit()
}

/// Reads a whole stream, and fails if it is longer than `limit` bytes.
pub fn read_bounded(source: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut content = Vec::with_capacity(limit.min(8192) + 1);
    source.take(limit as u64 + 1).read_to_end(&mut content)?;
    if content.len() > limit {
        return Err(io::Error::other(format!("it is larger than {limit} bytes")));
    }
    Ok(content)
}

/// Renames, and fails rather than replace anything.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    match renameat2(AT_FDCWD, from, AT_FDCWD, to, RenameFlags::RENAME_NOREPLACE) {
        // Some network file systems lack the flag.
        Err(Errno::EINVAL) if to.symlink_metadata().is_err() => fs::rename(from, to),
        outcome => Ok(outcome?),
    }
}

#[derive(Clone, Copy)]
pub struct DiskSpace {
    /// What a process that is not root can still write.
    pub free: u64,
    pub total: u64,
}

/// Of the disk that holds `path`, or would hold it.
pub fn disk_space(path: &Path) -> io::Result<DiskSpace> {
    let disk = match (statvfs(path), path.parent()) {
        (Err(Errno::ENOENT), Some(parent)) => return disk_space(parent),
        (disk, _) => disk?,
    };
    let bytes = |blocks: u64| blocks.saturating_mul(disk.fragment_size());
    // Without an inode no new file fits, however many blocks are free.
    let has_inodes = disk.files() == 0 || disk.files_available() > 0;
    let free = if has_inodes { bytes(disk.blocks_available()) } else { 0 };
    Ok(DiskSpace { free, total: bytes(disk.blocks()) })
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(parent(path))?.sync_all()
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file that takes its name only on [`AtomicFile::commit`], and is removed if dropped before.
pub struct AtomicFile {
    writer: BufWriter<File>,
    temporary: PathBuf,
    /// False while the file is in no directory at all.
    is_linked: bool,
    destination: PathBuf,
}

impl AtomicFile {
    pub fn create(path: &Path, mode: u32) -> io::Result<Self> {
        let temporary =
            parent(path).join(format!(".{}.tmp", hex::encode(crate::random::bytes::<8>())));
        let mut options = File::options();
        options.write(true).mode(PRIVATE_FILE);
        // Even a killed process leaves nothing of a file without a name. Some file systems have none.
        let unnamed = options.clone().custom_flags(OFlag::O_TMPFILE.bits()).open(parent(path));
        let (file, is_linked) = match unnamed {
            Ok(file) if descriptor_path(&file).exists() => (file, false),
            _ => (options.create_new(true).open(&temporary)?, true),
        };
        let file = Self {
            writer: BufWriter::new(file),
            temporary,
            is_linked,
            destination: path.to_owned(),
        };
        file.writer.get_ref().set_permissions(Permissions::from_mode(mode))?;
        Ok(file)
    }

    pub fn commit(self) -> io::Result<()> {
        self.finish(|from, to| fs::rename(from, to))
    }

    /// Fails if the name has been taken meanwhile.
    pub fn commit_new(self) -> io::Result<()> {
        self.finish(rename_new)
    }

    fn finish(mut self, rename: fn(&Path, &Path) -> io::Result<()>) -> io::Result<()> {
        self.writer.flush()?;
        self.writer.get_ref().sync_all()?;
        if !self.is_linked {
            let own = descriptor_path(self.writer.get_ref());
            linkat(AT_FDCWD, &own, AT_FDCWD, &self.temporary, AtFlags::AT_SYMLINK_FOLLOW)?;
        }
        rename(&self.temporary, &self.destination)?;
        sync_parent(&self.destination)
    }
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

impl io::Seek for AtomicFile {
    fn seek(&mut self, position: io::SeekFrom) -> io::Result<u64> {
        self.writer.seek(position)
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        // After a commit the name is already gone.
        let _ = fs::remove_file(&self.temporary);
    }
}

/// For a command that root runs on the data directory of the service's user.
pub fn give_to_owner(dir: &Path) -> io::Result<()> {
    give_to(dir, &dir.metadata()?)
}

fn give_to(dir: &Path, owner: &fs::Metadata) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let file = entry.metadata()?;
        if file.uid() != owner.uid() && entry.file_name() != "lost+found" {
            if file.is_dir() {
                give_to(&entry.path(), owner)?;
            }
            lchown(entry.path(), Some(owner.uid()), Some(owner.gid()))?;
        }
    }
    Ok(())
}

pub fn is_on_same_disk(first: &Path, second: &Path) -> bool {
    let disk = |path: &Path| path.metadata().ok().map(|file| file.dev());
    disk(first) == disk(second)
}
