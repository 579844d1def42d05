//! Which tables a statement reads or changes, and which commit last changed each.
//!
//! It errs only towards more tables. That rests on a schema without triggers, views or `ON UPDATE`.

use std::collections::HashMap;
use std::ops::BitOr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::migrations;

const BITS: usize = u64::BITS as usize;

/// Bit 0 stands for any table without a bit of its own.
static BY_NAME: LazyLock<HashMap<&str, Tables>> = LazyLock::new(|| {
    let names = migrations::table_names().zip(1..BITS);
    names.map(|(name, bit)| (name, Tables(1 << bit))).collect()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tables(u64);

impl Tables {
    pub const NONE: Self = Self(0);
    const UNNAMED: Self = Self(1);
    const ALL: Self = Self(u64::MAX);

    pub fn read_by(sql: &str) -> Self {
        let sql = sql.to_ascii_lowercase();
        let named = words(&sql).filter_map(|word| BY_NAME.get(word).copied());
        named.fold(Self::UNNAMED, Self::bitor)
    }

    pub fn changed_by(sql: &str) -> Self {
        let mut words = words(sql);
        let table = match words.next() {
            Some("SELECT") => return Self::NONE,
            Some("UPDATE") => words.next(),
            Some("INSERT") if words.next() == Some("INTO") => words.next(),
            // A deletion may cascade.
            _ => None,
        };
        table.and_then(|name| BY_NAME.get(name).copied()).unwrap_or(Self::ALL)
    }

    fn bits(self) -> impl Iterator<Item = usize> {
        let without_lowest = |bits: &u64| Some(bits & bits.wrapping_sub(1));
        std::iter::successors(Some(self.0), without_lowest)
            .take_while(|bits| *bits != 0)
            .map(|bits| bits.trailing_zeros() as usize)
    }
}

impl BitOr for Tables {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The commits of this process, numbered from 1.
pub struct Commits {
    finished: AtomicU64,
    last_to_change: [AtomicU64; BITS],
}

impl Commits {
    pub fn new() -> Self {
        Self { finished: 0.into(), last_to_change: std::array::from_fn(|_| 0.into()) }
    }

    pub fn finished(&self) -> u64 {
        self.finished.load(Ordering::SeqCst)
    }

    /// For the writer's thread alone. The tables count as changed before anyone can see that they are.
    pub fn make<T>(&self, changed: Tables, commit: impl FnOnce() -> T) -> T {
        let number = self.finished() + 1;
        changed.bits().for_each(|bit| self.last_to_change[bit].store(number, Ordering::SeqCst));
        let outcome = commit();
        self.finished.store(number, Ordering::SeqCst);
        outcome
    }

    pub fn are_unchanged_since(&self, number: u64, tables: Tables) -> bool {
        tables.bits().all(|bit| self.last_to_change[bit].load(Ordering::SeqCst) <= number)
    }
}

fn words(sql: &str) -> impl Iterator<Item = &str> {
    sql.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connection::Connection;
    use crate::{Tx, sqlite};

    #[test]
    fn the_schema_changes_no_table_behind_a_statements_back() {
        let dir = tempfile::tempdir().unwrap();
        let connection = sqlite::open(dir.path()).unwrap();
        let count = |sql| Tx::new(&connection).count(sql, &[]).unwrap();
        assert_eq!(
            count("SELECT count(*) FROM sqlite_schema WHERE type IN ('trigger', 'view')"),
            0
        );
        assert_eq!(count("SELECT count(*) FROM sqlite_schema WHERE sql LIKE '%ON UPDATE%'"), 0);
        assert_eq!(count("SELECT count(*) FROM sqlite_schema WHERE sql LIKE '%ON CONFLICT%'"), 0);
        let mut without_bit = connection.tables().unwrap();
        without_bit.retain(|name| !BY_NAME.contains_key(name.as_str()));
        assert_eq!(without_bit, ["migrations"]);
    }

    #[test]
    fn a_change_is_noticed_by_every_read_that_names_its_table() {
        let read =
            Tables::read_by("SELECT * FROM Users u,tokens WHERE id IN (SELECT id FROM roles)");
        for (change, is_noticed) in [
            ("UPDATE users SET policy = $1", true),
            ("\n INSERT INTO tokens(id) VALUES ($1) ON CONFLICT DO NOTHING", true),
            ("INSERT INTO roles SELECT * FROM certificates", true),
            ("DELETE FROM sessions", true),
            ("INSERT OR REPLACE INTO sessions VALUES ($1)", true),
            ("WITH old AS (SELECT 1) UPDATE sessions SET id = $1", true),
            ("UPDATE a_table_of_tomorrow SET id = $1", true),
            ("INSERT INTO certificates SELECT * FROM users", false),
            ("UPDATE sessions SET id = $1", false),
            ("SELECT * FROM users", false),
        ] {
            let commits = Commits::new();
            let (number, is_unchanged) = commits.make(Tables::changed_by(change), || {
                (commits.finished(), commits.are_unchanged_since(0, read))
            });
            assert_eq!(is_unchanged, !is_noticed, "{change}");
            // What was read during the commit may be from before it.
            assert_eq!(commits.are_unchanged_since(number, read), !is_noticed, "{change}");
            assert!(commits.are_unchanged_since(commits.finished(), read));
        }
    }
}
