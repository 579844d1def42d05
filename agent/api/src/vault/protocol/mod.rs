//! Vault's conventions on the wire: paths, verbs, loosely typed fields, the reply envelope.

pub mod duration;
pub mod errors;
mod fields;
mod reply;
mod request;

pub use fields::{Fields, Kind, Loose, Schema};
pub use reply::{Reply, response};
pub use request::{ACTIONS, PREFIX, Request, Verb, redirect_to_clean_path, without_token};
