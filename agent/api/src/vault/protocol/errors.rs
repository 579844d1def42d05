//! Errors in Vault's words. Clients match some of them.

use hyper::StatusCode;
pub use keyward_core::kv::errors::{invalid_request as bad_request, listed};
use keyward_core::{Error, ErrorKind};

use crate::errors;

/// Has an empty list of errors.
pub fn not_found() -> Error {
    Error::not_found("")
}

pub fn no_route(path: &str) -> Error {
    Error::not_found(format!("no handler for route {path:?}. route entry not found."))
}

pub fn unsupported_path() -> Error {
    Error::not_found(listed(&["unsupported path"]))
}

pub fn unsupported_operation() -> Error {
    Error::new(ErrorKind::WrongMethod, listed(&["unsupported operation"]))
}

/// The same whether or not there is a mount.
pub fn preflight(path: &str) -> Error {
    let message = format!(
        "preflight capability check returned 403, please ensure client's policies grant access to \
         path {path:?}"
    );
    Error::new(ErrorKind::DeniedWithReason, message)
}

/// The status and the message of the reply.
pub fn describe(error: Error) -> (StatusCode, String) {
    match error.kind {
        ErrorKind::Denied => (StatusCode::FORBIDDEN, listed(&["permission denied"])),
        ErrorKind::DeniedWithReason => (StatusCode::FORBIDDEN, error.message),
        // Vault does not say what was wrong with a token.
        _ if error.is_denial() => (StatusCode::FORBIDDEN, "permission denied".into()),
        ErrorKind::NotFound => (StatusCode::NOT_FOUND, error.message),
        ErrorKind::Throttled => (StatusCode::TOO_MANY_REQUESTS, error.message),
        kind => (errors::status(kind), error.message),
    }
}
