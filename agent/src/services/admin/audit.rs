//! Verifying and reading the audit log.

use std::time::Duration;

use keyward_pki::pem::{self, Label};
use keyward_store::audit::search::{self, Keep};
use keyward_store::audit::{self, Expectations, Verified};
use serde_json::Value;

use super::{Admin, checkpoints};
use crate::aws::ApiError;
use crate::aws::constraints::{Empty, Epoch, List, Number, Text};
use crate::services::{Call, Resource};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const POLLS: usize = 50;

requests! {
    pub struct Verify { from: Option<u64>, expect: Option<List<String, 0, 100>> }

    pub struct Read {
        caller: Option<Text<1, 1024>>,
        resource: Option<Text<1, 1024>>,
        action: Option<Text<1, 1024>>,
        outcome: Option<Text<1, 1024>>,
        limit: Number<1, 10_000>,
        /// Waits a while for lines after this one. Without it, the latest are returned.
        after: Option<u64>,
    }
}

replies! {
    pub struct VerifiedLog { records: u64, last_hash: String, checkpoints: u64, signed_through: u64 }

    pub struct KeyList { keys: Vec<SigningKey> }

    pub struct SigningKey { fingerprint: String, public_key: String, created_at: Epoch }

    pub struct Lines {
        records: Vec<Value>,
        /// The last line that was looked at.
        through: u64,
    }
}

impl From<Verified> for VerifiedLog {
    fn from(Verified { head, checkpoints, signed_through }: Verified) -> Self {
        Self { records: head.seq, last_hash: head.hash, checkpoints, signed_through }
    }
}

impl Admin {
    pub(super) async fn verify_audit_log(
        &self,
        call: &Call,
        request: Verify,
    ) -> Result<VerifiedLog, ApiError> {
        call.authorize(&Resource::any()).await?;
        let known = request
            .expect
            .iter()
            .flat_map(|list| &list.0)
            .map(|text| text.parse().map_err(ApiError::constraint))
            .collect::<Result<_, _>>()?;
        // In this order, the log reaches the checkpoint, and no line has a key that is unknown.
        let stored = self.core.store.read(checkpoints::latest).await?;
        let last = Some(self.core.audit.head());
        let keys = self.core.store.read(checkpoints::public_keys).await?;
        let expected = Expectations {
            from: request.from,
            last,
            known,
            stored,
            keys: keys.into_iter().map(|(key, _)| key).collect(),
        };
        let dir = self.core.audit.dir.clone();
        let verified = tokio::task::spawn_blocking(move || audit::verify(&dir, &expected))
            .await
            .map_err(ApiError::internal)?;
        Ok(verified.map_err(|error| ApiError::new("AuditLogBrokenException", error))?.into())
    }

    pub(super) async fn list_audit_keys(&self, call: &Call, _: Empty) -> Result<KeyList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let keys = self.core.store.read(checkpoints::public_keys).await?.into_iter();
        let keys = keys.map(|(key, created_at)| SigningKey {
            fingerprint: key.fingerprint(),
            public_key: pem::encode(Label::PublicKey, &key.to_der()),
            created_at: Epoch(created_at),
        });
        Ok(KeyList { keys: keys.collect() })
    }

    pub(super) async fn read_audit_log(
        &self,
        call: &Call,
        request: Read,
    ) -> Result<Lines, ApiError> {
        call.authorize(&Resource::any()).await?;
        let Read { caller, resource, action, outcome, limit, after } = request;
        let members =
            [("caller", caller), ("resource", resource), ("action", action), ("outcome", outcome)];
        let filter =
            members.into_iter().filter_map(|(member, text)| Some((member, text?.0))).collect();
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
        let (dir, limit) = (self.core.audit.dir.clone(), limit.0 as usize);
        let found = tokio::task::spawn_blocking(move || {
            search::search(&dir, first..=through, &filter, limit, keep)
        });
        let records = found.await.map_err(ApiError::internal)?.map_err(ApiError::internal)?;
        let cut_at = records
            .get(limit - 1)
            .filter(|_| keep == Keep::Oldest)
            .and_then(|last| last["seq"].as_u64());
        Ok(Lines { through: cut_at.unwrap_or(through), records })
    }
}
