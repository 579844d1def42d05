//! Fetching a backup, piece by piece.

use keyward_base::bounded::{Blob, Text};
use keyward_core::backup::{PIECE_BYTES, Snapshot, Wanted};
use keyward_core::call::{Call, Resource};
use keyward_core::{Error, Services};

use crate::aws::members::{Empty, Epoch};

requests! {
    pub struct Create {
        without_audit_log: Option<bool>,
        /// Another backup may then take its place after a few seconds of silence.
        fetched_at_once: Option<bool>,
    }

    pub struct Delete {
        id: Text<1, 64>,
        saved: Option<bool>,
    }

    pub struct Read {
        id: Text<1, 64>,
        part: usize,
        offset: u64,
    }
}

replies! {
    pub struct Created {
        id: String,
        account: String,
        created_at: Epoch,
        parts: Vec<Listed>,
    }

    pub struct Listed {
        name: String,
        bytes: u64,
    }

    pub struct Piece {
        data: Blob<0, PIECE_BYTES>,
    }
}

pub async fn create(services: &Services, call: &Call, request: Create) -> Result<Created, Error> {
    let wanted = Wanted {
        has_audit_log: request.without_audit_log != Some(true),
        is_fetched_at_once: request.fetched_at_once == Some(true),
    };
    let Snapshot { id, parts } =
        services.backups.create(call.authorize(Resource::any()).await?, wanted).await?;
    let parts = parts.into_iter().map(|(name, bytes)| Listed { name, bytes }).collect();
    Ok(Created { id, account: call.account().to_owned(), created_at: Epoch(call.now), parts })
}

pub async fn read(services: &Services, call: &Call, request: Read) -> Result<Piece, Error> {
    call.trail.note("backup", &*request.id);
    let allowed = call.authorize(Resource::any()).await?;
    let data = services.backups.read(allowed, &request.id, request.part, request.offset).await?;
    Ok(Piece { data: Blob(data) })
}

pub async fn delete(services: &Services, call: &Call, request: Delete) -> Result<Empty, Error> {
    call.trail.note("backup", &*request.id);
    let allowed = call.authorize(Resource::any()).await?;
    services.backups.delete(allowed, &request.id, request.saved == Some(true)).await?;
    Ok(Empty {})
}
