use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_store::{Batch, StoreError, Tx};

use crate::Error;
use crate::call::Call;

const LIFETIME: SignedDuration = SignedDuration::from_mins(5);

/// A request's idempotency token, private to its caller and scope. Without one, nothing is kept.
#[derive(Clone)]
pub struct Idempotency {
    caller: String,
    scope: String,
    token: Option<String>,
    now: Timestamp,
}

impl Idempotency {
    pub fn new(call: &Call, scope: &str, token: Option<&str>) -> Result<Self, Error> {
        if token.is_some_and(|token| {
            !token.chars().all(|character| matches!(character, '\t' | '\n' | '\r' | ' '..='\u{ff}'))
        }) {
            return Err(Error::invalid(
                "IdempotencyToken: may hold only printable Latin-1 characters",
            ));
        }
        Ok(Self {
            caller: call.caller.id.clone(),
            scope: scope.to_owned(),
            token: token.map(str::to_owned),
            now: call.now,
        })
    }

    pub fn is_present(&self) -> bool {
        self.token.is_some()
    }

    pub fn earlier_result(&self, tx: &Tx<'_>) -> Result<Option<String>, StoreError> {
        let Some(token) = &self.token else { return Ok(None) };
        let select = "SELECT result FROM idempotency_tokens WHERE caller = $1 AND scope = $2
                      AND token = $3 AND expires_at > $4";
        tx.value(select, &[&self.caller, &self.scope, token, &self.now])
    }

    /// Call only after `earlier_result` has found nothing in the same transaction.
    pub fn remember(&self, tx: &Tx<'_>, result: &str) -> Result<(), StoreError> {
        let Some(token) = &self.token else { return Ok(()) };
        // More go than come, and never so many that other writes wait.
        let forget = "DELETE FROM idempotency_tokens WHERE (caller, scope, token) IN
            (SELECT caller, scope, token FROM idempotency_tokens WHERE expires_at <= $1 LIMIT $2)";
        tx.execute(forget, &[&self.now, &Batch::ROWS])?;
        let insert = "INSERT INTO idempotency_tokens (caller, scope, token, result, expires_at)
                      VALUES ($1, $2, $3, $4, $5)
            ON CONFLICT (caller, scope, token) DO UPDATE SET result = $4, expires_at = $5";
        tx.execute(
            insert,
            &[&self.caller, &self.scope, token, &result, &clock::add(self.now, LIFETIME)],
        )
        .map(drop)
    }
}
