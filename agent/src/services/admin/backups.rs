//! Holds a consistent copy of the data while a client fetches it, piece by piece.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyward_store::DATABASE_FILE;
use keyward_store::audit::{self, Segments};
use parking_lot::Mutex;

use super::Checkpoints;
use crate::aws::ApiError;
use crate::aws::constraints::{Blob, Empty, Epoch, Text};
use crate::services::{Call, Core, Resource};

const PIECE_BYTES: usize = 1 << 20;
const MAX_OPEN: usize = 2;
const IDLE_LIMIT: Duration = Duration::from_secs(120);

requests! {
    pub struct Named { id: Text<1, 64> }

    pub struct Read { id: Text<1, 64>, part: usize, offset: u64 }
}

replies! {
    pub struct Created { id: String, account: String, created_at: Epoch, parts: Vec<Listed> }

    pub struct Listed { name: String, bytes: u64 }

    pub struct Piece { data: Blob<0, PIECE_BYTES> }
}

pub struct Backups {
    core: Arc<Core>,
    checkpoints: Arc<Checkpoints>,
    /// Snapshots take disk space, so they are made one at a time.
    creating: tokio::sync::Mutex<()>,
    open: Mutex<HashMap<String, Open>>,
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
    pub fn new(core: Arc<Core>, checkpoints: Arc<Checkpoints>) -> Self {
        Self { core, checkpoints, creating: Default::default(), open: Mutex::default() }
    }

    pub(super) async fn create(&self, call: &Call, _: Empty) -> Result<Created, ApiError> {
        call.authorize(&Resource::any()).await?;
        let _creating = self.creating.lock().await;
        if self.open.lock().len() >= MAX_OPEN {
            return Err(ApiError::new(
                "LimitExceededException",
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
            .map_err(ApiError::internal)?
            .map_err(ApiError::internal)?;
        let listed = parts
            .iter()
            .map(|part| Listed { name: part.name.clone(), bytes: part.bytes })
            .collect();
        let id = keyward_base::random::uuid();
        call.trail.note("backup", &id);
        self.open.lock().insert(
            id.clone(),
            Open { owner: call.caller.id.clone(), parts: parts.into(), used_at: Instant::now() },
        );
        Ok(Created {
            id,
            account: self.core.account.clone(),
            created_at: Epoch(call.now),
            parts: listed,
        })
    }

    pub(super) async fn read(&self, call: &Call, request: Read) -> Result<Piece, ApiError> {
        let parts = self.authorized(call, &request.id).await?;
        let read = move || {
            let part = parts
                .get(request.part)
                .ok_or_else(|| ApiError::constraint("Part: the backup has no such part"))?;
            let mut data =
                vec![0; part.bytes.saturating_sub(request.offset).min(PIECE_BYTES as u64) as usize];
            part.file.read_exact_at(&mut data, request.offset).map_err(ApiError::internal)?;
            Ok(Piece { data: Blob(data) })
        };
        tokio::task::spawn_blocking(read).await.map_err(ApiError::internal)?
    }

    pub(super) async fn delete(&self, call: &Call, request: Named) -> Result<Empty, ApiError> {
        self.authorized(call, &request.id).await?;
        self.open.lock().remove(&*request.id);
        Ok(Empty {})
    }

    pub async fn drop_abandoned(&self) -> Result<(), ApiError> {
        self.open.lock().retain(|_, open| open.used_at.elapsed() < IDLE_LIMIT);
        Ok(())
    }

    async fn authorized(&self, call: &Call, id: &str) -> Result<Arc<[Part]>, ApiError> {
        call.trail.note("backup", id);
        call.authorize(&Resource::any()).await?;
        let mut all = self.open.lock();
        let open = all.get_mut(id).filter(|open| open.owner == call.caller.id);
        let open = open.ok_or_else(|| {
            ApiError::not_found("there is no such backup; the agent may have restarted")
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
    crate::backup::list_folder(data_dir, "buckets", &mut names)?;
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
