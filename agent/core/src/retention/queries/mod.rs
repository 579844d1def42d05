mod items;
mod rules;

pub use items::{any_lock_ended, forget_ended_locks, holds_data_key, keep_locked, locked_until};
