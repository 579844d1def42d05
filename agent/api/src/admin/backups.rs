//! Fetching a backup, piece by piece.

use keyward_base::bounded::{Blob, Text};
use keyward_core::backup::{PIECE_BYTES, Snapshot};
use keyward_core::call::{Call, Resource};
use keyward_core::{Error, Services};

use crate::aws::members::{Empty, Epoch};

requests! {
    pub struct Named {
        id: Text<1, 64>,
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

pub async fn create(services: &Services, call: &Call, _: Empty) -> Result<Created, Error> {
    let Snapshot { id, parts } =
        services.backups.create(call.authorize(Resource::any()).await?).await?;
    let parts = parts.into_iter().map(|(name, bytes)| Listed { name, bytes }).collect();
    Ok(Created { id, account: call.account().to_owned(), created_at: Epoch(call.now), parts })
}

pub async fn read(services: &Services, call: &Call, request: Read) -> Result<Piece, Error> {
    call.trail.note("backup", &*request.id);
    let allowed = call.authorize(Resource::any()).await?;
    let data = services.backups.read(allowed, &request.id, request.part, request.offset).await?;
    Ok(Piece { data: Blob(data) })
}

pub async fn delete(services: &Services, call: &Call, request: Named) -> Result<Empty, Error> {
    call.trail.note("backup", &*request.id);
    services.backups.delete(call.authorize(Resource::any()).await?, &request.id)?;
    Ok(Empty {})
}
