//! The Keyward agent. This library is internal: the public interface is the HTTP APIs, the
//! commands, the configuration file and the stored data.

#[macro_use]
pub mod aws;

pub mod auth;
pub mod backup;
pub mod cli;
pub mod config;
pub mod keys;
pub mod memory;
pub mod server;
pub mod services;
pub mod supervisor;
