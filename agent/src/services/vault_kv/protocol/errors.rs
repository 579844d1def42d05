//! Errors in Vault's words. Clients match some of them.

use hyper::StatusCode;

use crate::aws::ApiError;

pub fn bad_request(message: impl ToString) -> ApiError {
    ApiError::new("InvalidRequest", message)
}

/// Has an empty list of errors.
pub fn not_found() -> ApiError {
    ApiError::not_found("").with_status(StatusCode::NOT_FOUND)
}

pub fn no_route(path: &str) -> ApiError {
    ApiError {
        message: format!("no handler for route {path:?}. route entry not found."),
        ..not_found()
    }
}

pub fn unsupported_path() -> ApiError {
    ApiError { message: listed(&["unsupported path"]), ..not_found() }
}

pub fn unsupported_operation() -> ApiError {
    bad_request(listed(&["unsupported operation"])).with_status(StatusCode::METHOD_NOT_ALLOWED)
}

/// Several problems in one message.
pub fn listed(problems: &[impl AsRef<str>]) -> String {
    let lines: String =
        problems.iter().map(|problem| format!("\t* {}\n", problem.as_ref())).collect();
    format!(
        "{} error{} occurred:\n{lines}\n",
        problems.len(),
        if problems.len() == 1 { "" } else { "s" }
    )
}

/// The code of a denial whose message is passed on as it is.
pub const EXPLAINED: &str = "PreflightDenied";

/// For a reason that says nothing of what exists.
pub fn explained_denial(message: String) -> ApiError {
    ApiError {
        code: EXPLAINED,
        ..ApiError::access_denied(message).with_status(StatusCode::FORBIDDEN)
    }
}

/// The same whether or not there is a mount.
pub fn preflight(path: &str) -> ApiError {
    explained_denial(format!(
        "preflight capability check returned 403, please ensure client's policies grant access to path {path:?}"
    ))
}
