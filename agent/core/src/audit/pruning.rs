//! Keeps the audit log within its limits, and records the lines that it no longer has.

use keyward_base::clock;
use keyward_store::audit::checkpoint::Purpose;
use keyward_store::audit::{Gap, Head, Loss, pruning};

use super::{Audit, Limits};
use crate::Error;
use crate::call::Authorized;

impl Audit {
    /// Returns what was lost. `verify` then passes over the gaps.
    pub async fn accept_loss(&self, allowed: Authorized<'_>) -> Result<String, Error> {
        allowed.permit()?;
        let dir = &self.core.audit.dir;
        let Loss { mut cause, mut gaps } = Loss::read(dir)
            .ok_or_else(|| Error::not_found("no loss of audit lines has been noted"))?;
        // The record of why the log begins where it does may be among the lost lines.
        let start = self.with_files(pruning::head_before_first).await?.map_err(Error::internal)?;
        if let Some(through) = start.filter(|start| start.seq > 0)
            && gaps.iter().map(|gap| gap.after.seq).min().is_some_and(|kept| kept > through.seq)
        {
            cause += &format!("; the log now begins at line {}", through.seq + 1);
            gaps.push(Gap { after: Head::start(), through });
        }
        allowed.call().trail.note("loss", &cause);
        for gap in gaps {
            self.checkpoints.record_cut(Purpose::Loss, gap, cause.clone()).await?;
        }
        Loss::forget(dir).map_err(Error::internal).map(|()| cause)
    }

    pub(crate) async fn prune(&self) -> Result<(), Error> {
        if self.limits == Limits::default() {
            return Ok(());
        }
        // Compressing may make a removal needless, but it takes room that a full disk lacks.
        let compressed = self.compress().await;
        if self.jobs.stop.is_cancelled() {
            return Ok(());
        }
        self.remove_surplus().await.and(compressed).and(self.close_old_file().await)
    }

    async fn compress(&self) -> Result<(), Error> {
        // A few at a time, so that a log which grows faster than this is still kept to its size.
        for _ in (0..16).take_while(|_| self.limits.compress && !self.jobs.stop.is_cancelled()) {
            let stop = self.jobs.stop.clone();
            let found = self
                .with_files(move |dir| pruning::compress_one(dir, &|| stop.is_cancelled()))
                .await?;
            if !found.map_err(Error::internal)? {
                break;
            }
        }
        Ok(())
    }

    async fn remove_surplus(&self) -> Result<(), Error> {
        let (limits, now) = (self.limits, self.core.confirmed_time());
        let surplus = self.with_files(move |dir| pruning::surplus(dir, &limits, now)).await?;
        let Some((through, limit)) =
            surplus.map_err(Error::internal)?.filter(|(through, _)| through.seq > 0)
        else {
            return Ok(());
        };
        let Ok(_removing) = self.files.try_write() else { return Ok(()) };
        let (dir, last) = (self.core.audit.dir.clone(), through.seq);
        let lines = Gap { after: Head::start(), through };
        self.checkpoints.record_cut(Purpose::Removal, lines, format!("audit.{limit}")).await?;
        let removed =
            tokio::task::spawn_blocking(move || pruning::remove_through(&dir, last)).await;
        removed.map_err(Error::internal)?.map_err(Error::internal)
    }

    /// Only a closed file is removed, and a quiet agent would never fill one.
    async fn close_old_file(&self) -> Result<(), Error> {
        let since = self.with_files(pruning::current_since).await?.map_err(Error::internal)?;
        let is_old =
            since.is_some_and(|since| self.core.clock.now().duration_since(since) > clock::days(1));
        if is_old && self.limits.max_age.is_some() {
            self.core.audit.rotate().await?;
        }
        Ok(())
    }
}
