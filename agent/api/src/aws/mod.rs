//! What the AWS services share: protocols, the form of their tables of operations, and paging.

#[macro_use]
mod operation;
#[macro_use]
mod shapes;

pub mod cbor_protocol;
mod dispatch;
mod front_end;
pub mod json_protocol;
pub mod members;
pub mod paging;
pub mod query_protocol;
pub mod rest_protocol;

pub use front_end::AwsRequest;
pub use operation::{Api, Codes, Failure, OWN_SERVICE, Operation, VALIDATION};
