//! Verifying and reading the audit log.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use keyward_pki::public_key::PublicKey;
use keyward_store::audit::search::{Filter, Keep, Search};
use keyward_store::audit::{self, Expectations, Verified};
use serde_json::Value;

use super::{Audit, checkpoints};
use crate::call::Authorized;
use crate::{Error, ErrorKind};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const POLLS: usize = 50;
/// Of a search in parts. The agent so never works long for a client that has left.
const PART_TIME: Duration = Duration::from_millis(500);

pub struct Query {
    pub filter: Filter,
    /// With it, the first lines after this one are returned. Without, the latest.
    pub after: Option<u64>,
    /// The last line to look at. Without it, a query with `after` waits a while for new lines.
    pub through: Option<u64>,
    pub limit: usize,
    /// It may return early, for the caller to go on where it has stopped.
    pub is_in_parts: bool,
}

pub struct Lines {
    pub records: Vec<Value>,
    /// The first and the last line that were looked at.
    pub from: u64,
    pub through: u64,
    /// The log's last line.
    pub end: u64,
}

impl Audit {
    /// `known` are lines, each as `NUMBER:HASH`, that the log must have.
    pub async fn verify(
        &self,
        _: Authorized<'_>,
        from: Option<u64>,
        known: &[String],
    ) -> Result<Verified, Error> {
        let known = known
            .iter()
            .map(|text| text.parse().map_err(Error::invalid))
            .collect::<Result<_, _>>()?;
        // Taken first, so that every removal has its record before the last line.
        let _needed = self.files.read().await;
        // In this order, the log reaches the checkpoint, and no line has a key that is unknown.
        let stored = self.core.store.read(checkpoints::latest).await?;
        let last = Some(self.core.audit.head());
        let keys = self.core.store.read(checkpoints::public_keys).await?;
        let keys = keys.into_iter().map(|(key, _)| key).collect();
        let expected = Expectations { from, last, known, stored, keys };
        let verified = self.with_files(move |dir| audit::verify(dir, &expected)).await?;
        verified.map_err(|error| {
            let advice = match audit::Loss::read(&self.core.audit.dir) {
                Some(loss) => {
                    format!("; {}, which `keyward audit accept-loss` puts on record", loss.cause)
                }
                None => String::new(),
            };
            Error::new(ErrorKind::AuditLogBroken, format!("{error}{advice}"))
        })
    }

    /// Every key that has signed a log, with the time that it was made.
    pub async fn keys(&self, _: Authorized<'_>) -> Result<Vec<(PublicKey, Timestamp)>, Error> {
        Ok(self.core.store.read(checkpoints::public_keys).await?)
    }

    pub async fn read(&self, _: Authorized<'_>, query: Query) -> Result<Lines, Error> {
        let Query { filter, after, through, limit, is_in_parts } = query;
        if let (Some(after), None) = (after, through) {
            self.wait_for_lines_after(after).await;
        }
        let end = self.core.audit.head().seq;
        let (first, keep) =
            after.map_or((1, Keep::Newest), |after| (after.saturating_add(1), Keep::Oldest));
        let (last, deadline) =
            (through.unwrap_or(end).min(end), is_in_parts.then(|| Instant::now() + PART_TIME));
        let search = Search { lines: first..=last, filter, limit, keep, deadline };
        let found = self.with_files(move |dir| search.run(dir)).await?.map_err(Error::internal)?;
        let (from, through) = match keep {
            Keep::Oldest => (first, found.rest.start().saturating_sub(1)),
            Keep::Newest => (found.rest.end() + 1, last),
        };
        Ok(Lines { records: found.records, from, through, end })
    }

    async fn wait_for_lines_after(&self, line: u64) {
        // The one line that is always new is the record of the caller's last read.
        for _ in (0..POLLS).take_while(|_| self.core.audit.head().seq <= line.saturating_add(1)) {
            tokio::time::sleep(POLL_INTERVAL).await;
            if self.jobs.stop.is_cancelled() {
                break;
            }
        }
    }
}
