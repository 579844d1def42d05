//! Members that every AWS protocol spells alike.

use jiff::Timestamp;
use serde::{Deserialize, Serialize, Serializer};

/// A time, sent as a number of seconds since 1970.
#[derive(Clone, Copy, Debug)]
pub struct Epoch(pub Timestamp);

/// A request or reply without members.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Empty {}

impl Serialize for Epoch {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.0.as_millisecond() as f64 / 1000.0)
    }
}
