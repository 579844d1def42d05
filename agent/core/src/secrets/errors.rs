//! The errors that several operations give. Terraform and the SDKs match some of these texts.

use keyward_device::DeviceError;

use crate::keys::KeyError;
use crate::{Error, ErrorKind};

pub fn no_such_secret() -> Error {
    Error::not_found("Secrets Manager can't find the specified secret.")
}

pub fn no_such_version(member: &str, value: &str) -> Error {
    Error::not_found(format!(
        "Secrets Manager can't find the specified secret value for {member}: {value}"
    ))
}

pub fn invalid_request(message: impl ToString) -> Error {
    Error::new(ErrorKind::Inapplicable, message)
}

pub fn already_exists(message: impl ToString) -> Error {
    Error::new(ErrorKind::AlreadyExists, message)
}

pub fn decryption_failure(error: impl Into<KeyError>) -> Error {
    key_failure(ErrorKind::CannotDecrypt, "decrypt", error.into())
}

pub fn encryption_failure(error: impl Into<KeyError>) -> Error {
    key_failure(ErrorKind::CannotEncrypt, "encrypt", error.into())
}

/// A device that is away stays a retryable error; a key that cannot work does not.
fn key_failure(kind: ErrorKind, verb: &str, error: KeyError) -> Error {
    match error {
        KeyError::Disabled(_)
        | KeyError::Device(DeviceError::KeyMissing(_) | DeviceError::Undecryptable) => {
            let message = format!("Secrets Manager can't {verb} the secret value: {error}");
            Error::new(kind, message).with_cause(error)
        }
        other => other.into(),
    }
}
