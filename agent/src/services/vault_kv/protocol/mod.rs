//! Vault's conventions on the wire: paths, verbs, loosely typed fields, the reply envelope.

mod document;
pub mod duration;
pub mod errors;
mod fields;
mod reply;
mod request;

pub use document::Document;
pub use fields::{Fields, Kind, Schema};
pub use reply::{Reply, response};
pub use request::{
    ACTIONS, CREATE, MAX_PATH_BYTES, Operation, PREFIX, Request, clean_path, is_printable,
    likely_action, redirect_to_clean_path, without_token,
};
