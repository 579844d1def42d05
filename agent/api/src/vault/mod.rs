//! Vault's KV secrets engine, version 2, and what its clients call around it.
//!
//! Where the reference is silent, replies follow OpenBao 2.7, down to the texts of its errors.

mod aws_login;
mod data;
mod front_end;
mod metadata;
mod mounts;
pub mod protocol;
pub mod routes;
pub mod status;
mod tokens;

pub use aws_login::{Login, PATH as LOGIN_PATH};
pub use front_end::VaultRequest;
pub use metadata::shown as shown_settings;
