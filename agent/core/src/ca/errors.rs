//! The errors that several operations give.
use crate::ca::Status;
use crate::{Error, ErrorKind};

pub fn no_such_authority(arn: &str) -> Error {
    Error::not_found(format!("Could not find certificate authority {arn}"))
}

pub fn invalid_arn(member: &str, resource: &str) -> Error {
    Error::new(
        ErrorKind::InvalidArn,
        format!("{member} must have the form arn:aws:acm-pca:REGION:ACCOUNT:{resource}"),
    )
}

/// Terraform matches the start of some of these messages.
pub fn invalid_state(message: &str, status: Status) -> Error {
    Error::new(ErrorKind::WrongCaState, format!("{message}. It is {status}."))
}

pub fn invalid_request(message: impl ToString) -> Error {
    Error::new(ErrorKind::Inapplicable, message)
}
