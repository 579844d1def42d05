//! The errors that several operations give.

use super::wire::Status;
use crate::aws::ApiError;

pub fn no_such_authority(arn: &str) -> ApiError {
    ApiError::not_found(format!("Could not find certificate authority {arn}"))
}

pub fn invalid_arn(member: &str, resource: &str) -> ApiError {
    ApiError::new(
        "InvalidArnException",
        format!("{member} must have the form arn:aws:acm-pca:REGION:ACCOUNT:{resource}"),
    )
}

/// Terraform matches the start of some of these messages.
pub fn invalid_state(message: &str, status: Status) -> ApiError {
    ApiError::new("InvalidStateException", format!("{message}. It is {status}."))
}

pub fn invalid_request(message: impl ToString) -> ApiError {
    ApiError::new("InvalidRequestException", message)
}
