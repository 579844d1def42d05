//! Verifying and reading the audit log.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keyward_pki::public_key::PublicKey;
use keyward_store::audit;
use keyward_store::audit::search::Keep;
use keyward_store::audit::{Expectations, Verified, search};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::checkpoints;
use crate::call::Authorized;
use crate::{Core, Error, ErrorKind};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const POLLS: usize = 50;

pub struct AuditReader {
    core: Arc<Core>,
    stop: CancellationToken,
}

pub struct Lines {
    pub records: Vec<Value>,
    /// The last line that was looked at.
    pub through: u64,
}

impl AuditReader {
    pub(crate) fn new(core: Arc<Core>, stop: CancellationToken) -> Self {
        Self { core, stop }
    }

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
        // In this order, the log reaches the checkpoint, and no line has a key that is unknown.
        let stored = self.core.store.read(checkpoints::latest).await?;
        let last = Some(self.core.audit.head());
        let keys = self.core.store.read(checkpoints::public_keys).await?;
        let expected = Expectations {
            from,
            last,
            known,
            stored,
            keys: keys.into_iter().map(|(key, _)| key).collect(),
        };
        let dir = self.core.audit.dir.clone();
        let verified = tokio::task::spawn_blocking(move || audit::verify(&dir, &expected))
            .await
            .map_err(Error::internal)?;
        verified.map_err(|error| Error::new(ErrorKind::AuditLogBroken, error))
    }

    /// Every key that has signed a log, with the time that it was made.
    pub async fn keys(&self, _: Authorized<'_>) -> Result<Vec<(PublicKey, Timestamp)>, Error> {
        Ok(self.core.store.read(checkpoints::public_keys).await?)
    }

    /// With `after`, it waits a while for lines after that one. Without, it returns the latest.
    ///
    /// `filter` has members of a line, each with the text that it must hold.
    pub async fn read(
        &self,
        _: Authorized<'_>,
        filter: Vec<(&'static str, String)>,
        after: Option<u64>,
        limit: usize,
    ) -> Result<Lines, Error> {
        let mut through = self.core.audit.head().seq;
        // The one line that is always new is the record of the caller's last read.
        for _ in 0..POLLS {
            if after.is_none_or(|after| through > after.saturating_add(1))
                || self.stop.is_cancelled()
            {
                break;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            through = self.core.audit.head().seq;
        }
        let (first, keep) =
            after.map_or((1, Keep::Newest), |after| (after.saturating_add(1), Keep::Oldest));
        let dir = self.core.audit.dir.clone();
        let found = tokio::task::spawn_blocking(move || {
            search::search(&dir, first..=through, &filter, limit, keep)
        });
        let records = found.await.map_err(Error::internal)?.map_err(Error::internal)?;
        let cut_at = records
            .get(limit.saturating_sub(1))
            .filter(|_| keep == Keep::Oldest)
            .and_then(|last| last["seq"].as_u64());
        Ok(Lines { through: cut_at.unwrap_or(through), records })
    }
}
