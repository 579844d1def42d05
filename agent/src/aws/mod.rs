//! What the AWS services share: protocols, errors, ARNs, tags, paging and constraints.

#[macro_use]
mod shapes;

pub mod cbor_protocol;
pub mod constraints;
mod error;
pub mod json_protocol;
pub mod paging;
pub mod query_protocol;
pub mod rest_protocol;
pub mod tags;

pub use error::ApiError;
