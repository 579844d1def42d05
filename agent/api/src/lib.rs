//! The protocols that Keyward serves. Each folder decodes, calls the core and encodes.
//!
//! [`auth`], [`aws`], [`errors`], [`pipeline`] and `response` are shared, and `router` knows
//! every protocol. No protocol uses another.

#[macro_use]
pub mod aws;

pub mod admin;
pub mod auth;
pub mod errors;
pub mod hosts;
pub mod metrics;
pub mod pipeline;
pub mod private_ca;
pub mod public;
pub mod recycle_bin;
mod response;
pub mod roles_anywhere;
#[cfg(test)]
mod route_table;
mod router;
pub mod secrets_manager;
pub mod sts;
pub mod vault;

pub use router::{APIS, Offer, Router};
