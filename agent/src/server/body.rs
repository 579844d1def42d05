//! Reads a request's body within the limits on size, time and total memory.

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};

use zeroize::Zeroizing;

use crate::aws::ApiError;
use crate::config::Limits;
use crate::memory::{Memory, OWN_BYTES, Share};

pub struct BodyReader {
    limits: Limits,
    memory: Memory,
}

pub struct Body {
    pub bytes: Zeroizing<Vec<u8>>,
    _share: Share,
}

impl BodyReader {
    pub fn new(limits: Limits, memory: Memory) -> Self {
        Self { limits, memory }
    }

    pub async fn read(&self, incoming: Incoming) -> Result<Body, ApiError> {
        let slow = || {
            ApiError::new("RequestTimeoutException", "the request's body did not arrive in time")
                .with_status(StatusCode::REQUEST_TIMEOUT)
        };
        tokio::time::timeout(self.limits.client_timeout, self.collect(incoming))
            .await
            .map_err(|_| slow())?
    }

    async fn collect(&self, mut incoming: Incoming) -> Result<Body, ApiError> {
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
            _share: Share::default(),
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
    fn grow(&self, body: &mut Body, capacity: usize) -> Result<(), ApiError> {
        let mut larger = Body {
            _share: self.memory.reserve(capacity)?,
            bytes: Zeroizing::new(Vec::with_capacity(capacity)),
        };
        larger.bytes.extend_from_slice(&body.bytes);
        *body = larger;
        Ok(())
    }
}
