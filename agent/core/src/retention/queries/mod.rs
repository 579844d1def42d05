mod items;
mod rules;

pub use items::{holds_data_key, keep_locked, locked_until};
