//! Extends a new lock to what the bin already holds, and forgets locks that have ended.

use jiff::Timestamp;
use keyward_store::{Batch, StoreError, Tx};

use super::Rule;
use crate::jobs::backlog::Backlog;

pub(crate) const NEW_LOCKS: Backlog = Backlog {
    pending: "SELECT 1 FROM bin_rules WHERE locked_through IS NOT NULL LIMIT 1",
    step: |tx, _| {
        being_applied(tx)?.first().map_or(Ok(()), |(rule, after)| apply_next(tx, rule, after))
    },
};

pub(crate) const ENDED_LOCKS: Backlog = Backlog {
    pending: "SELECT 1 FROM bin_promises WHERE locked_until <= $1 LIMIT 1",
    step: |tx, now| {
        let delete = "DELETE FROM bin_promises WHERE owner_id IN
            (SELECT owner_id FROM bin_promises WHERE locked_until <= $1 LIMIT $2)";
        tx.execute(delete, &[&now, &Batch::ROWS]).map(drop)
    },
};

/// Call in the transaction that locks the rule.
pub(super) fn start(tx: &Tx<'_>, rule: &Rule) -> Result<(), StoreError> {
    apply_next(tx, rule, "")
}

/// For an item that leaves the bin before the batches have reached it.
pub(super) fn apply_to(tx: &Tx<'_>, item_id: &str) -> Result<(), StoreError> {
    being_applied(tx)?.iter().try_for_each(|(rule, _)| lock_items(tx, rule, item_id, item_id))
}

/// Each with the last item that it has reached.
fn being_applied(tx: &Tx<'_>) -> Result<Vec<(Rule, String)>, StoreError> {
    let select = "SELECT * FROM bin_rules WHERE locked_through IS NOT NULL";
    tx.all(select, &[], |row| Ok((Rule::read(row)?, row.get("locked_through")?)))
}

fn apply_next(tx: &Tx<'_>, rule: &Rule, after: &str) -> Result<(), StoreError> {
    let select = "SELECT id FROM bin_items WHERE id > $1 ORDER BY id LIMIT $2";
    let ids: Vec<String> = tx.values(select, &[&after, &Batch::ROWS])?;
    if let Some((first, last)) = ids.first().zip(ids.last()) {
        lock_items(tx, rule, first, last)?;
    }
    let through = ids.get(Batch::ROWS as usize - 1);
    tx.execute("UPDATE bin_rules SET locked_through = $2 WHERE id = $1", &[&rule.id, &through])
        .map(drop)
}

/// A lock covers an item wholly if its own rule retained that, and otherwise for its period.
fn lock_items(tx: &Tx<'_>, rule: &Rule, first: &str, last: &str) -> Result<(), StoreError> {
    let update = "UPDATE bin_items SET locked_until = CASE
            WHEN rule_id = $1 OR expires_at < deleted_at + $4 THEN expires_at
            WHEN locked_until > deleted_at + $4 THEN locked_until
            ELSE deleted_at + $4 END
        WHERE id BETWEEN $5 AND $6 AND kind = $2 AND region IN ($3, '')";
    let period = rule.terms.retain_until(Timestamp::UNIX_EPOCH).as_millisecond();
    tx.execute(
        update,
        &[&rule.id, &rule.resource_type.name(), &rule.region, &period, &first, &last],
    )
    .map(drop)
}
