//! Reads a request's body within the limits on size, time and total memory.

use std::collections::HashMap;

use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use keyward_core::memory::{Memory, OWN_BYTES, Reservation};
use keyward_core::{Error, ErrorKind, memory};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::connection_limit::Source;
use crate::config::Limits;

pub struct BodyReader {
    limits: Limits,
    memory: Memory,
    /// The room that bodies take while they arrive, when nobody has been authenticated yet.
    arriving: Mutex<HashMap<Source, usize>>,
}

/// One body's part of [`BodyReader::arriving`], given back when dropped.
struct Arrival<'a> {
    reader: &'a BodyReader,
    source: Source,
    bytes: usize,
}

pub struct Body {
    bytes: Zeroizing<Vec<u8>>,
    _memory: Reservation,
}

impl AsRef<[u8]> for Body {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl BodyReader {
    pub fn new(limits: Limits, memory: Memory) -> Self {
        Self { limits, memory, arriving: Mutex::default() }
    }

    pub async fn read(&self, mut incoming: Incoming, source: Source) -> Result<Body, Error> {
        let limit = self.limits.body_bytes;
        let too_large = || {
            Error::new(ErrorKind::BodyTooLarge, format!("the body is larger than {limit} bytes"))
        };
        let announced = usize::try_from(incoming.size_hint().lower())
            .ok()
            .filter(|length| *length <= limit)
            .ok_or_else(too_large)?;
        let mut body = Body {
            bytes: Zeroizing::new(Vec::with_capacity(announced.min(OWN_BYTES))),
            _memory: Reservation::default(),
        };
        let mut arrival = Arrival { reader: self, source, bytes: 0 };
        while let Some(frame) = incoming.frame().await {
            let frame = frame.map_err(|_| {
                Error::new(
                    ErrorKind::BodyIncomplete,
                    "the request's body is cut short or badly framed",
                )
            })?;
            let Some(data) = frame.data_ref() else { continue };
            let length = body.bytes.len() + data.len();
            if length > limit {
                return Err(too_large());
            }
            if length > body.bytes.capacity() {
                let capacity = length.next_power_of_two().min(limit);
                arrival.grow_to(capacity)?;
                self.grow(&mut body, capacity)?;
            }
            body.bytes.extend_from_slice(data);
        }
        Ok(body)
    }

    /// Moves to a larger buffer by hand, so that the old one is wiped.
    fn grow(&self, body: &mut Body, capacity: usize) -> Result<(), Error> {
        let mut larger = Body {
            _memory: self.memory.reserve(capacity)?,
            bytes: Zeroizing::new(Vec::with_capacity(capacity)),
        };
        larger.bytes.extend_from_slice(&body.bytes);
        *body = larger;
        Ok(())
    }
}

impl Arrival<'_> {
    /// Slow senders get half of the shared memory between them, and one source half of that.
    fn grow_to(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes <= OWN_BYTES {
            return Ok(());
        }
        let (more, total) = (bytes - self.bytes, self.reader.memory.total_bytes);
        let mut arriving = self.reader.arriving.lock();
        let own = arriving.get(&self.source).unwrap_or(&0) + more;
        if own > total / 4 || arriving.values().sum::<usize>() + more > total / 2 {
            return Err(memory::exhausted());
        }
        arriving.insert(self.source, own);
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        if self.bytes > 0 {
            let mut arriving = self.reader.arriving.lock();
            if let Some(own) = arriving.remove(&self.source).filter(|own| *own > self.bytes) {
                arriving.insert(self.source, own - self.bytes);
            }
        }
    }
}
