//! Small things that every layer needs: the clock, secret bytes, durable files, and safe text.

pub mod arn;
pub mod bounded;
pub mod clock;
pub mod files;
pub mod finding;
pub mod hardening;
pub mod invitation;
pub mod json;
pub mod metrics;
mod named_enum;
pub mod query;
pub mod random;
pub mod rate_limit;
pub mod secret;
pub mod sigv4;
pub mod sync;
pub mod text;
