//! Private CA's SQL.

pub mod authorities;
pub mod certificates;
pub mod crls;
pub mod idempotency;
pub mod reports;
pub mod search;
