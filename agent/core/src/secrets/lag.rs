//! How far rotation and replication are behind.

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};

use super::Secret;
use super::queries::replicas;

pub struct Lag {
    pub behind: i64,
    pub lag_seconds: i64,
}

pub fn rotation_lag(tx: &Tx<'_>, now: Timestamp) -> Result<Lag, StoreError> {
    let mut deadlines = Secret::rotation_deadlines(tx)?;
    deadlines.retain(|deadline| *deadline < now);
    Ok(Lag::since(deadlines.len() as i64, deadlines.into_iter().min(), now))
}

pub fn replication_lag(tx: &Tx<'_>, now: Timestamp) -> Result<Lag, StoreError> {
    replicas::behind(tx).map(|(count, oldest)| Lag::since(count, oldest, now))
}

impl Lag {
    fn since(behind: i64, oldest: Option<Timestamp>, now: Timestamp) -> Self {
        Self {
            behind,
            lag_seconds: oldest.map_or(0, |oldest| now.duration_since(oldest).as_secs().max(0)),
        }
    }
}
