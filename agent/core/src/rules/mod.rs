//! The product's rules, tested against the core with swtpm and a clock that stands still.
//!
//! They use SQLite, or with `KEYWARD_TEST_DATABASE=postgres` the server that `PGPORT` names.

mod authorization;
mod batches;
mod bin;
mod ca_states;
mod clock_jumps;
mod expiry;
mod harness;
mod hosts;
mod issuance;
mod retention_locks;
mod stored_forms;
mod things;
