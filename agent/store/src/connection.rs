//! What a driver provides. Every call blocks.

use super::{Param, StoreError, Value};

/// Takes a row, and says whether it wants another.
pub type Visit<'a> = dyn FnMut(&dyn Cells) -> Result<bool, StoreError> + 'a;

pub trait Connection: Send {
    /// Returns the number of rows changed.
    fn execute(&self, sql: &str, params: &[&dyn Param]) -> Result<usize, StoreError>;

    /// `visit` may run statements of its own.
    fn query(
        &self,
        sql: &str,
        params: &[&dyn Param],
        visit: &mut Visit<'_>,
    ) -> Result<(), StoreError>;

    /// For more rows than fit in memory. `visit` must not use this connection.
    fn stream(&self, sql: &str, visit: &mut Visit<'_>) -> Result<(), StoreError> {
        self.query(sql, &[], visit)
    }

    /// A savepoint command. The driver may hold it back, and report its failure later.
    fn control(&self, sql: &'static str) -> Result<(), StoreError>;

    fn change_schema(&self, script: &str) -> Result<(), StoreError>;

    fn tables(&self) -> Result<Vec<String>, StoreError>;

    /// Begins a transaction on one snapshot.
    fn begin_reading(&self) -> Result<(), StoreError>;

    /// Begins a transaction beside which nothing else writes, in this process or any other.
    fn begin_writing(&self) -> Result<(), StoreError>;

    fn commit(&self) -> Result<(), StoreError>;

    /// Ends the transaction, if one is open.
    fn roll_back(&self) -> Result<(), StoreError>;

    /// Removes deleted rows from the agent's own files.
    fn scrub(&self) -> Result<(), StoreError>;

    /// This agent's id among those that share the database. Empty if it is not shared.
    fn agent(&self) -> &str;
}

pub trait Cells {
    fn position(&self, column: &str) -> Option<usize>;

    /// `None` for what the agent cannot have stored.
    fn value(&self, position: usize) -> Option<Value<'_>>;
}
