//! Reads a request's body within the limits on size, time and total memory.

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};
use tokio::sync::{Semaphore, SemaphorePermit};
use zeroize::Zeroizing;

use crate::aws::ApiError;
use crate::config::Limits;

/// Every connection may hold this much, so that large bodies cannot crowd out ordinary ones.
const OWN_BYTES: usize = 32 * 1024;
const SHARED_BYTES: usize = 64 << 20;

pub struct BodyReader {
    limits: Limits,
    shared: Semaphore,
}

/// Gives its share of memory back when dropped.
pub struct Body<'a> {
    pub bytes: Zeroizing<Vec<u8>>,
    _shares: Vec<SemaphorePermit<'a>>,
}

impl BodyReader {
    pub fn new(limits: Limits) -> Self {
        Self { limits, shared: Semaphore::new(SHARED_BYTES) }
    }

    pub async fn read(&self, incoming: Incoming) -> Result<Body<'_>, ApiError> {
        let slow = || {
            ApiError::new("RequestTimeoutException", "the request's body did not arrive in time")
                .with_status(StatusCode::REQUEST_TIMEOUT)
        };
        tokio::time::timeout(self.limits.client_timeout, self.collect(incoming))
            .await
            .map_err(|_| slow())?
    }

    async fn collect(&self, mut incoming: Incoming) -> Result<Body<'_>, ApiError> {
        let limit = self.limits.body_bytes;
        let too_large = || {
            ApiError::new(
                "RequestEntityTooLargeException",
                format!("the body is larger than {limit} bytes"),
            )
            .with_status(StatusCode::PAYLOAD_TOO_LARGE)
        };
        let announced = usize::try_from(incoming.size_hint().lower())
            .ok()
            .filter(|length| *length <= limit)
            .ok_or_else(too_large)?;
        let mut body = Body {
            bytes: Zeroizing::new(Vec::with_capacity(announced.min(OWN_BYTES))),
            _shares: Vec::new(),
        };
        while let Some(frame) = incoming.frame().await {
            let frame = frame.map_err(|_| {
                ApiError::new("IncompleteBody", "the request's body is cut short or badly framed")
            })?;
            let Some(data) = frame.data_ref() else { continue };
            let length = body.bytes.len() + data.len();
            if length > limit {
                return Err(too_large());
            }
            if length > body.bytes.capacity() {
                self.grow(&mut body, length.next_power_of_two().min(limit))?;
            }
            body.bytes.extend_from_slice(data);
        }
        Ok(body)
    }

    /// Moves to a larger buffer by hand, so that the old one is wiped.
    fn grow<'a>(&'a self, body: &mut Body<'a>, capacity: usize) -> Result<(), ApiError> {
        let extra = capacity.saturating_sub(body.bytes.capacity().max(OWN_BYTES));
        let share =
            u32::try_from(extra).ok().and_then(|extra| self.shared.try_acquire_many(extra).ok());
        body._shares.push(share.ok_or_else(|| {
            ApiError::new("ThrottlingException", "too many large requests are under way")
        })?);
        let mut larger = Zeroizing::new(Vec::with_capacity(capacity));
        larger.extend_from_slice(&body.bytes);
        body.bytes = larger;
        Ok(())
    }
}
