//! Listing secrets in an order that holds still while they change.

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_store::{StoreError, Tx};
use serde::{Deserialize, Serialize};

use crate::secrets::{Secret, SortBy, SortOrder};

/// How long a listing by a date that changes can be continued.
const MEMORY: SignedDuration = SignedDuration::from_hours(1);

/// A place in a listing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Position {
    date: i64,
    name: String,
    /// The last move before the listing began. Later moves do not change its order.
    as_of: i64,
}

macro_rules! by_fixed_date {
    ($after:literal, $direction:literal) => {
        concat!(
            "SELECT created_at AS position, * FROM secrets WHERE region = $1
             AND (created_at, name) ",
            $after,
            " ($2, $3)
             ORDER BY created_at ",
            $direction,
            ", name ",
            $direction,
            " LIMIT $5"
        )
    };
}

/// The secrets that have not moved since `$4`, with those that have at the place they had then.
macro_rules! by_moving_date {
    ($date:literal, $after:literal, $direction:literal) => {
        concat!(
            "SELECT s.", $date, " AS position, s.name AS tiebreak, s.* FROM secrets s
             WHERE s.region = $1 AND (s.", $date, ", s.name) ", $after, " ($2, $3)
               AND NOT EXISTS (SELECT 1 FROM secret_moves m WHERE m.secret_id = s.id AND m.number \
               > $4)
             UNION ALL
             SELECT m.", $date, ", s.name, s.* FROM secret_moves m CROSS JOIN secrets s
             WHERE m.number > $4 AND s.id = m.secret_id AND s.region = $1 AND (m.", $date, ", s.name) ", $after, " ($2, $3)
               AND NOT EXISTS (SELECT 1 FROM secret_moves e WHERE e.secret_id = s.id AND e.number \
               > $4 AND e.number < m.number)
             ORDER BY position ", $direction, ", tiebreak ", $direction, " LIMIT $5"
        )
    };
}

impl Position {
    pub fn start(tx: &Tx<'_>, order: SortOrder) -> Result<Self, StoreError> {
        // Names are ASCII, so DEL comes after them all.
        let (date, name) =
            if order == SortOrder::Ascending { (i64::MIN, "") } else { (i64::MAX, "\x7f") };
        Ok(Self { date, name: name.into(), as_of: last_move(tx)? })
    }

    /// False once the moves since the listing began have been forgotten.
    pub fn can_continue(&self, tx: &Tx<'_>, by: SortBy) -> Result<bool, StoreError> {
        let oldest: Option<i64> =
            tx.value("SELECT number FROM secret_moves ORDER BY number LIMIT 1", &[])?;
        Ok(matches!(by, SortBy::Created | SortBy::Name)
            || oldest.is_none_or(|oldest| oldest - 1 <= self.as_of))
    }

    /// The secrets after this place, each with its own.
    pub fn following(
        &self,
        tx: &Tx<'_>,
        region: &str,
        by: SortBy,
        order: SortOrder,
        limit: u32,
    ) -> Result<Vec<(Self, Secret)>, StoreError> {
        use SortOrder::{Ascending, Descending};
        let select = match (by, order) {
            (SortBy::Name, Ascending) => {
                "SELECT 0 AS position, * FROM secrets WHERE region = $1 AND name > $3
                 ORDER BY name LIMIT $5"
            }
            (SortBy::Name, Descending) => {
                "SELECT 0 AS position, * FROM secrets WHERE region = $1 AND name < $3
                 ORDER BY name DESC LIMIT $5"
            }
            (SortBy::Created, Ascending) => by_fixed_date!(">", "ASC"),
            (SortBy::Created, Descending) => by_fixed_date!("<", "DESC"),
            (SortBy::Changed, Ascending) => by_moving_date!("changed_at", ">", "ASC"),
            (SortBy::Changed, Descending) => by_moving_date!("changed_at", "<", "DESC"),
            (SortBy::Accessed, Ascending) => by_moving_date!("accessed_at", ">", "ASC"),
            (SortBy::Accessed, Descending) => by_moving_date!("accessed_at", "<", "DESC"),
        };
        tx.all(select, &[&region, &self.date, &self.name, &self.as_of, &limit], |row| {
            Ok((
                Self { date: row.get("position")?, name: row.get("name")?, as_of: self.as_of },
                Secret::read(row)?,
            ))
        })
    }
}

/// Call before changing either of the secret's dates.
pub fn note_move(tx: &Tx<'_>, secret: &Secret, now: Timestamp) -> Result<(), StoreError> {
    let number = last_move(tx)? + 1;
    let insert = "INSERT INTO secret_moves (number, secret_id, changed_at, accessed_at, moved_at)
                  VALUES ($1, $2, $3, $4, $5)";
    tx.execute(insert, &[&number, &secret.id, &secret.changed_at, &secret.accessed_at, &now])?;
    let forget = "DELETE FROM secret_moves WHERE number IN (SELECT number FROM secret_moves
                  WHERE moved_at < $1 ORDER BY moved_at, number LIMIT 4)";
    tx.execute(forget, &[&clock::add(now, -MEMORY)]).map(drop)
}

fn last_move(tx: &Tx<'_>) -> Result<i64, StoreError> {
    Ok(tx.value("SELECT number FROM secret_moves ORDER BY number DESC LIMIT 1", &[])?.unwrap_or(0))
}
