//! Secrets Manager's SQL.

pub mod order;
pub mod replicas;
pub mod retained;
mod secrets;
pub mod versions;
