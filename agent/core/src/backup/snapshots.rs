//! Holds a consistent copy of the data while a client fetches it, piece by piece.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyward_store::audit::Segments;
use keyward_store::{DATABASE_FILE, audit};
use parking_lot::Mutex;

use crate::audit::Checkpoints;
use crate::call::{Authorized, Call};
use crate::{Core, Error, ErrorKind};

pub const PIECE_BYTES: usize = 1 << 20;
const MAX_OPEN: usize = 2;
const IDLE_LIMIT: Duration = Duration::from_secs(120);

pub struct Backups {
    core: Arc<Core>,
    checkpoints: Arc<Checkpoints>,
    /// Snapshots take disk space, so they are made one at a time.
    creating: tokio::sync::Mutex<()>,
    open: Mutex<HashMap<String, Open>>,
}

pub struct Snapshot {
    pub id: String,
    /// The name and the size of each.
    pub parts: Vec<(String, u64)>,
}

struct Open {
    owner: String,
    parts: Arc<[Part]>,
    used_at: Instant,
}

/// Kept open, so that it stays as it is when its name is given to a newer file.
struct Part {
    name: String,
    file: File,
    bytes: u64,
}

impl Backups {
    pub(crate) fn new(core: Arc<Core>, checkpoints: Arc<Checkpoints>) -> Self {
        Self { core, checkpoints, creating: Default::default(), open: Mutex::default() }
    }

    pub async fn create(&self, allowed: Authorized<'_>) -> Result<Snapshot, Error> {
        let call = allowed.call();
        let _creating = self.creating.lock().await;
        if self.open.lock().len() >= MAX_OPEN {
            return Err(Error::new(
                ErrorKind::LimitExceeded,
                "two backups are under way; an abandoned one ends after two minutes",
            ));
        }
        // A backup is needed most when the device is failing.
        if let Err(error) = self.checkpoints.make().await {
            tracing::warn!("the backup's audit log ends without a checkpoint: {}", error.reason());
        }
        // The database comes first, so that the log has a record of everything in it.
        let (database, dir) = (self.core.store.snapshot().await?, self.core.data_dir.clone());
        let parts = tokio::task::spawn_blocking(move || gather(database, &dir))
            .await
            .map_err(Error::internal)?
            .map_err(Error::internal)?;
        let listed = parts.iter().map(|part| (part.name.clone(), part.bytes)).collect();
        let id = keyward_base::random::uuid();
        call.trail.note("backup", &id);
        self.open.lock().insert(
            id.clone(),
            Open { owner: call.caller.id.clone(), parts: parts.into(), used_at: Instant::now() },
        );
        Ok(Snapshot { id, parts: listed })
    }

    /// Up to [`PIECE_BYTES`] of one part.
    pub async fn read(
        &self,
        allowed: Authorized<'_>,
        id: &str,
        part: usize,
        offset: u64,
    ) -> Result<Vec<u8>, Error> {
        let parts = self.own(allowed.call(), id)?;
        let read = move || {
            let part = parts
                .get(part)
                .ok_or_else(|| Error::invalid("Part: the backup has no such part"))?;
            let mut data =
                vec![0; part.bytes.saturating_sub(offset).min(PIECE_BYTES as u64) as usize];
            part.file.read_exact_at(&mut data, offset).map_err(Error::internal)?;
            Ok(data)
        };
        tokio::task::spawn_blocking(read).await.map_err(Error::internal)?
    }

    pub fn delete(&self, allowed: Authorized<'_>, id: &str) -> Result<(), Error> {
        self.own(allowed.call(), id)?;
        self.open.lock().remove(id);
        Ok(())
    }

    pub(crate) async fn drop_abandoned(&self) -> Result<(), Error> {
        self.open.lock().retain(|_, open| open.used_at.elapsed() < IDLE_LIMIT);
        Ok(())
    }

    /// Only the caller that made a snapshot finds it.
    fn own(&self, call: &Call, id: &str) -> Result<Arc<[Part]>, Error> {
        let mut all = self.open.lock();
        let open = all.get_mut(id).filter(|open| open.owner == call.caller.id);
        let open = open.ok_or_else(|| {
            Error::not_found("there is no such backup; the agent may have restarted")
        })?;
        open.used_at = Instant::now();
        Ok(open.parts.clone())
    }
}

fn gather(database: File, data_dir: &Path) -> io::Result<Vec<Part>> {
    let mut parts = vec![Part::whole(DATABASE_FILE.into(), database)?];
    for segment in Segments::open(&data_dir.join(audit::FOLDER))?.files() {
        let (name, file) = segment?;
        parts.push(Part {
            bytes: audit::whole_lines(&file)?,
            name: format!("{}/{name}", audit::FOLDER),
            file,
        });
    }
    let mut names = Vec::new();
    super::archive::list_folder(data_dir, "buckets", &mut names)?;
    for name in names {
        let file = File::open(data_dir.join(&name))?;
        parts.push(Part::whole(name, file)?);
    }
    Ok(parts)
}

impl Part {
    fn whole(name: String, file: File) -> io::Result<Self> {
        Ok(Self { bytes: file.metadata()?.len(), name, file })
    }
}
