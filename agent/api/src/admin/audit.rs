//! Verifying and reading the audit log.

use jiff::Timestamp;
use keyward_base::bounded::{List, Number, Text};
use keyward_core::audit::{Filter, Query, Verified};
use keyward_core::call::{Call, Resource};
use keyward_core::{Error, Services};
use keyward_pki::pem;
use keyward_pki::pem::Label;
use serde_json::Value;

use crate::aws::members::{Empty, Epoch};

requests! {
    pub struct Verify {
        from: Option<u64>,
        expect: Option<List<String, 0, 100>>,
    }

    pub struct Read {
        caller: Option<Text<1, 1024>>,
        resource: Option<Text<1, 1024>>,
        action: Option<Text<1, 1024>>,
        outcome: Option<Text<1, 1024>>,
        limit: Number<1, 10_000>,
        /// Waits a while for lines after this one. Without it, the latest are returned.
        after: Option<u64>,
        /// The last line to look at. With it, nothing is waited for.
        through: Option<u64>,
        request_id: Option<Text<1, 1024>>,
        since: Option<Timestamp>,
        until: Option<Timestamp>,
        /// The reply may then come early, and cover only the lines `From` to `Through`.
        in_parts: Option<bool>,
    }
}

replies! {
    pub struct VerifiedLog {
        records: u64,
        last_hash: String,
        checkpoints: u64,
        signed_through: u64,
        first_line: u64,
        lost_lines: u64,
    }

    pub struct KeyList {
        keys: Vec<SigningKey>,
    }

    pub struct SigningKey {
        fingerprint: String,
        public_key: String,
        created_at: Epoch,
    }

    pub struct Lines {
        records: Vec<Value>,
        /// The first and the last line that were looked at.
        from: u64,
        through: u64,
        /// The log's last line.
        end: u64,
    }

    pub struct AcceptedLoss {
        loss: String,
    }
}

impl From<Verified> for VerifiedLog {
    fn from(Verified { head, checkpoints, signed_through, first, lost_lines }: Verified) -> Self {
        Self {
            records: head.seq,
            last_hash: head.hash,
            checkpoints,
            signed_through,
            first_line: first,
            lost_lines,
        }
    }
}

pub async fn verify_audit_log(
    services: &Services,
    call: &Call,
    request: Verify,
) -> Result<VerifiedLog, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let known = request.expect.map(|list| list.0).unwrap_or_default();
    Ok(services.audit.verify(allowed, request.from, &known).await?.into())
}

pub async fn list_audit_keys(services: &Services, call: &Call, _: Empty) -> Result<KeyList, Error> {
    let keys = services.audit.keys(call.authorize(Resource::any()).await?).await?;
    let keys = keys.into_iter().map(|(key, created_at)| SigningKey {
        fingerprint: key.fingerprint(),
        public_key: pem::encode(Label::PublicKey, &key.to_der()),
        created_at: Epoch(created_at),
    });
    Ok(KeyList { keys: keys.collect() })
}

pub async fn read_audit_log(
    services: &Services,
    call: &Call,
    request: Read,
) -> Result<Lines, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let Read { caller, resource, action, outcome, request_id, since, until, .. } = request;
    let members = [
        ("caller", caller),
        ("resource", resource),
        ("action", action),
        ("outcome", outcome),
        ("request_id", request_id),
    ];
    let members =
        members.into_iter().filter_map(|(member, text)| Some((member, text?.0))).collect();
    let query = Query {
        filter: Filter { members, since, until },
        after: request.after,
        through: request.through,
        limit: request.limit.0 as usize,
        is_in_parts: request.in_parts == Some(true),
    };
    let lines = services.audit.read(allowed, query).await?;
    Ok(Lines { records: lines.records, from: lines.from, through: lines.through, end: lines.end })
}

pub async fn accept_loss(
    services: &Services,
    call: &Call,
    _: Empty,
) -> Result<AcceptedLoss, Error> {
    Ok(AcceptedLoss {
        loss: services.audit.accept_loss(call.authorize(Resource::any()).await?).await?,
    })
}
