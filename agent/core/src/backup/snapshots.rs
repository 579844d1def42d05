//! Holds a consistent copy of the data while a client fetches it, piece by piece.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keyward_store::audit::Segments;
use keyward_store::{DATABASE_FILE, StoreError, Tx, audit};
use parking_lot::Mutex;

use crate::audit::{Audit, Checkpoints};
use crate::call::{Authorized, Call};
use crate::{Core, Error, ErrorKind};

pub const PIECE_BYTES: usize = 1 << 20;
const MAX_OPEN: usize = 2;
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// A client that is fetching asks far more often than this.
const SILENCE: Duration = Duration::from_secs(3);

pub struct Backups {
    core: Arc<Core>,
    audit: Arc<Audit>,
    checkpoints: Arc<Checkpoints>,
    /// Snapshots take disk space, so they are made one at a time.
    creating: tokio::sync::Mutex<()>,
    open: Mutex<HashMap<String, Open>>,
}

#[derive(Clone, Copy)]
pub struct Wanted {
    pub has_audit_log: bool,
    /// The client fetches it without a pause, so silence means that it has been interrupted.
    pub is_fetched_at_once: bool,
}

pub struct Snapshot {
    pub id: String,
    /// The name and the size of each.
    pub parts: Vec<(String, u64)>,
}

struct Open {
    owner: String,
    parts: Arc<[Part]>,
    made_at: Timestamp,
    used_at: Instant,
    is_fetched_at_once: bool,
}

/// Kept open, so that it stays as it is when its name is given to a newer file.
struct Part {
    name: String,
    file: File,
    bytes: u64,
}

impl Backups {
    pub(crate) fn new(core: Arc<Core>, audit: Arc<Audit>, checkpoints: Arc<Checkpoints>) -> Self {
        Self { core, audit, checkpoints, creating: Default::default(), open: Mutex::default() }
    }

    pub async fn create(&self, allowed: Authorized<'_>, wanted: Wanted) -> Result<Snapshot, Error> {
        let call = allowed.call();
        let _creating = self.creating.lock().await;
        self.make_room().await?;
        // A backup is needed most when the device is failing.
        if let Err(error) = self.checkpoints.make().await {
            tracing::warn!("the backup's audit log ends without a checkpoint: {}", error.reason());
        }
        // The database comes first, so that the log has a record of everything in it.
        let (database, dir) = (self.core.store.snapshot().await?, self.core.data_dir.clone());
        let parts = self
            .audit
            .with_files(move |_| gather(database, &dir, wanted))
            .await?
            .map_err(Error::internal)?;
        let listed = parts.iter().map(|part| (part.name.clone(), part.bytes)).collect();
        let id = keyward_base::random::uuid();
        call.trail.note("backup", &id);
        self.open.lock().insert(
            id.clone(),
            Open {
                owner: call.caller.id.clone(),
                parts: parts.into(),
                made_at: call.now,
                used_at: Instant::now(),
                is_fetched_at_once: wanted.is_fetched_at_once,
            },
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

    /// `is_saved` says that the client has all of it on disk.
    pub async fn delete(
        &self,
        allowed: Authorized<'_>,
        id: &str,
        is_saved: bool,
    ) -> Result<(), Error> {
        self.own(allowed.call(), id)?;
        let Some(Open { made_at, .. }) = self.open.lock().remove(id).filter(|_| is_saved) else {
            return Ok(());
        };
        allowed.call().trail.note("saved", true);
        let upsert = "INSERT INTO last_backup (id, made_at) VALUES (1, $1) ON CONFLICT (id) DO UPDATE SET made_at = $1";
        Ok(self.core.store.write(move |tx| tx.execute(upsert, &[&made_at]).map(drop)).await?)
    }

    async fn make_room(&self) -> Result<(), Error> {
        let is_full = || self.open.lock().len() >= MAX_OPEN;
        let latest = self
            .open
            .lock()
            .values()
            .filter(|open| open.is_fetched_at_once)
            .map(|open| open.used_at)
            .max();
        if let Some(latest) = latest.filter(|_| is_full()) {
            tokio::time::sleep_until((latest + SILENCE).into()).await;
            self.open.lock().retain(|_, open| !open.is_fetched_at_once || open.used_at > latest);
        }
        let message = "two backups are under way; an abandoned one ends after two minutes";
        if is_full() { Err(Error::new(ErrorKind::LimitExceeded, message)) } else { Ok(()) }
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

/// When the last backup that a client has saved was made.
pub(crate) fn last_backup(tx: &Tx<'_>) -> Result<Option<Timestamp>, StoreError> {
    tx.value("SELECT made_at FROM last_backup WHERE id = 1", &[])
}

fn gather(database: File, data_dir: &Path, wanted: Wanted) -> io::Result<Vec<Part>> {
    let mut parts = vec![Part::whole(DATABASE_FILE.into(), database)?];
    if wanted.has_audit_log {
        for segment in Segments::open(&data_dir.join(audit::FOLDER))?.files() {
            let (name, file, bytes) = segment?;
            parts.push(Part { name: format!("{}/{name}", audit::FOLDER), file, bytes });
        }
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
