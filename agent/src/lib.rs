//! The Keyward agent: its commands, configuration and listeners. This library is internal: the
//! public interface is the HTTP APIs, the commands, the configuration file and the stored data.

pub mod cli;
pub mod config;
pub mod server;
