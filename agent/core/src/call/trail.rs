//! The audit entry of one request, filled in as the request goes along.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use keyward_base::random;
use keyward_base::text::{printable, shortened};
use keyward_store::audit::{AuditError, Entry, Outcome, Reserve};
use parking_lot::Mutex;

use crate::identity::{Caller, Delivery};
use crate::{Core, Error, ErrorKind};

/// Callers choose some of the text, so its length is limited.
const MAX_FIELD_BYTES: usize = 1024;
/// Enough for every name of the largest CSR.
const MAX_INTENTION_BYTES: usize = 96 * 1024;

pub struct Trail {
    pub(super) core: Arc<Core>,
    pub request_id: String,
    pub(super) delivery: Delivery,
    entry: Mutex<Entry>,
    /// Facts for the `started` line that is still to be written.
    intentions: Mutex<Option<BTreeMap<&'static str, String>>>,
    started: Instant,
    is_authenticated: AtomicBool,
    is_diagnosis: AtomicBool,
}

impl Trail {
    pub fn new(core: &Arc<Core>, delivery: Delivery, action: &str) -> Self {
        let request_id = random::uuid();
        let entry = Entry {
            request_id: request_id.clone(),
            caller: "anonymous".into(),
            source: delivery.origin.to_string(),
            action: shortened(action, 128),
            ..Entry::default()
        };
        Self {
            core: core.clone(),
            request_id,
            delivery,
            intentions: Mutex::new(Some(BTreeMap::new())),
            entry: Mutex::new(entry),
            started: Instant::now(),
            is_authenticated: false.into(),
            is_diagnosis: false.into(),
        }
    }

    /// A further entry of the same request.
    pub(super) fn branch(&self) -> Self {
        let entry = self.edit(|entry| Entry {
            resource: None,
            details: Default::default(),
            ..entry.clone()
        });
        Self {
            core: self.core.clone(),
            request_id: self.request_id.clone(),
            delivery: self.delivery.clone(),
            intentions: Mutex::default(),
            entry: Mutex::new(entry),
            started: Instant::now(),
            is_authenticated: true.into(),
            is_diagnosis: false.into(),
        }
    }

    pub fn set_caller(&self, caller: &Caller) {
        self.edit(|entry| entry.caller.clone_from(&caller.arn));
        if caller.is_in_account() {
            self.mark_authenticated();
        }
    }

    /// The id of the access key or token that was presented, valid or not.
    pub fn set_credential(&self, id: &str) {
        self.edit(|entry| entry.credential = Some(id.to_owned()));
    }

    /// Whether a user or a session has shown itself.
    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated.load(Ordering::Relaxed)
    }

    /// The caller is known, so even a refusal always gets its line.
    fn mark_authenticated(&self) {
        self.is_authenticated.store(true, Ordering::Relaxed);
    }

    pub(super) fn edit<T>(&self, change: impl FnOnce(&mut Entry) -> T) -> T {
        change(&mut self.entry.lock())
    }

    pub fn set_resource(&self, resource: &str) {
        self.edit(|entry| entry.resource = Some(shortened(resource, MAX_FIELD_BYTES)));
    }

    /// Adds a fact that an auditor would want. Never a secret.
    pub fn note(&self, name: &'static str, value: impl ToString) {
        self.edit(|entry| {
            entry.details.insert(name, shortened(&value.to_string(), MAX_FIELD_BYTES))
        });
    }

    /// Says what the change will do. It is recorded only if the change is allowed, and then before
    /// it is made, so that the `started` line alone tells what a crash may have left.
    pub fn note_intention(&self, name: &'static str, value: impl ToString) {
        let value = shortened(&value.to_string(), MAX_INTENTION_BYTES);
        self.intentions.lock().get_or_insert_default().insert(name, value);
    }

    /// For an allowed call that only tells how the agent is. That matters most when the log cannot
    /// be written, so it may use half of the reserve, and failing that is answered without a line.
    pub(crate) fn mark_diagnosis(&self) {
        self.is_diagnosis.store(true, Ordering::Relaxed);
        self.edit(|entry| entry.reserve = Reserve::Half);
    }

    /// Puts the `started` line on disk. An operation that runs again gets another only if it has
    /// noted new intentions.
    pub async fn start(&self) -> Result<(), AuditError> {
        let Some(intentions) = self.intentions.lock().take() else { return Ok(()) };
        self.mark_authenticated();
        let started = self.edit(|entry| {
            let mut started = entry.clone();
            started.details.extend(intentions);
            started
        });
        self.core.audit.record(self.core.clock.now(), &started).await?;
        // A change that has begun should not lose its outcome to a disk that fills meanwhile.
        self.edit(|entry| entry.reserve = Reserve::All);
        Ok(())
    }

    /// Records the outcome. If that fails, the outcome is withheld and an error takes its place.
    ///
    /// `code` gives the name by which the caller's protocol knows an error.
    pub async fn finish<T>(
        &self,
        outcome: Result<T, Error>,
        code: impl FnOnce(ErrorKind) -> &'static str,
    ) -> Result<T, Error> {
        let error = outcome.as_ref().err();
        self.edit(|entry| {
            entry.outcome = error.map_or(Outcome::Success, |error| {
                if error.is_denial() { Outcome::Denied } else { Outcome::Error }
            });
            entry.error = error.map(|error| code(error.kind));
            // Other messages may quote the request, so only these are kept.
            entry.reason = error
                .filter(|error| error.is_denial() || error.cause.is_some())
                .map(|error| shortened(error.reason(), MAX_FIELD_BYTES));
        });
        let has_line = error.is_none()
            || self.is_authenticated()
            || self.edit(|entry| self.core.refusals.admit(&entry.source, self.core.clock.now()));
        if let Some(error) = error.filter(|error| has_line && error.is_internal()) {
            tracing::error!(request_id = self.request_id, "{}", printable(error.reason()));
        }
        let recorded = if has_line { self.record().await } else { Ok(()) };
        self.edit(|entry| {
            let outcome = if recorded.is_ok() { entry.outcome } else { Outcome::Error };
            self.core.requests.observe(&entry.action, outcome.name(), self.started.elapsed());
        });
        match recorded {
            Err(error) if self.is_diagnosis.load(Ordering::Relaxed) => {
                let (action, caller) =
                    self.edit(|entry| (entry.action.clone(), entry.caller.clone()));
                tracing::error!(
                    request_id = self.request_id,
                    action,
                    caller,
                    "answered without a record: {error}"
                );
                outcome
            }
            Err(error) => {
                tracing::error!(request_id = self.request_id, "{error}");
                Err(error.into())
            }
            Ok(()) => outcome,
        }
    }

    async fn record(&self) -> Result<(), AuditError> {
        self.edit(|entry| self.core.audit.record(self.core.clock.now(), entry)).await
    }
}
