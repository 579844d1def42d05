//! The KV engine's SQL.

mod keys;
mod mounts;
pub mod retained;
pub mod versions;
