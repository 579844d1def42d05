//! The memory that large bodies and replies share.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Error;

/// Anything may take this much, so that large requests cannot crowd out ordinary ones.
pub const OWN_BYTES: usize = 32 * 1024;
const SHARED_BYTES: usize = 80 << 20;

#[derive(Clone)]
pub struct Memory {
    pub total_bytes: usize,
    free: Arc<Semaphore>,
}

/// Given back when dropped.
#[derive(Default)]
pub struct Reservation(Option<OwnedSemaphorePermit>);

struct Held(Bytes, #[expect(dead_code, reason = "held until it is dropped")] OwnedSemaphorePermit);

impl Memory {
    pub fn new(largest_body: usize) -> Self {
        let total_bytes = SHARED_BYTES.max(8 * largest_body);
        Self { total_bytes, free: Arc::new(Semaphore::new(total_bytes)) }
    }

    pub fn reserve(&self, bytes: usize) -> Result<Reservation, Error> {
        if bytes <= OWN_BYTES {
            return Ok(Reservation(None));
        }
        let share = u32::try_from(bytes)
            .ok()
            .and_then(|bytes| self.free.clone().try_acquire_many_owned(bytes).ok());
        Ok(Reservation(Some(share.ok_or_else(exhausted)?)))
    }
}

pub fn exhausted() -> Error {
    Error::throttled("too many large requests are under way")
}

impl Reservation {
    /// Lasts until the client has read the reply, or has been dropped.
    pub fn kept_with(self, reply: Bytes) -> Bytes {
        match self.0 {
            Some(permit) => Bytes::from_owner(Held(reply, permit)),
            None => reply,
        }
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
