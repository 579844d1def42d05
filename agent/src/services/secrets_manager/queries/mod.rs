//! Secrets Manager's SQL.

pub mod order;
pub mod replicas;
mod secrets;
pub mod versions;
