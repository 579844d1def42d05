//! The Keyward agent. This library is internal: the public interface is the HTTP APIs, the
//! commands, the configuration file and the stored data.

#[macro_use]
mod named_enum;
#[macro_use]
pub mod aws;

pub mod audit;
pub mod auth;
pub mod backup;
pub mod cli;
pub mod clock;
pub mod config;
pub mod files;
pub mod finding;
pub mod hardening;
pub mod helper;
pub mod http_client;
pub mod json;
pub mod keys;
pub mod memory;
pub mod metrics;
pub mod pki;
pub mod query;
pub mod random;
pub mod rate_limit;
pub mod redaction;
pub mod secret;
pub mod server;
pub mod services;
pub mod store;
pub mod supervisor;
pub mod sync;
pub mod text;
