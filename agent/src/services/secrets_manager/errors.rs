//! The errors that several operations give. Terraform and the SDKs match some of these texts.

use keyward_device::DeviceError;

use crate::aws::ApiError;
use crate::keys::KeyError;

pub fn no_such_secret() -> ApiError {
    ApiError::not_found("Secrets Manager can't find the specified secret.")
}

pub fn no_such_version(member: &str, value: &str) -> ApiError {
    ApiError::not_found(format!(
        "Secrets Manager can't find the specified secret value for {member}: {value}"
    ))
}

pub fn invalid_request(message: impl ToString) -> ApiError {
    ApiError::new("InvalidRequestException", message)
}

pub fn already_exists(message: impl ToString) -> ApiError {
    ApiError::new("ResourceExistsException", message)
}

pub fn one_account() -> ApiError {
    invalid_request(
        "an agent has one account, so it has no cross-account replicas; replicate to a peer agent's region instead",
    )
}

pub fn no_partners(member: &str) -> ApiError {
    ApiError::constraint(format!("{member}: secrets that a third party manages are not supported"))
}

pub fn decryption_failure(error: impl Into<KeyError>) -> ApiError {
    key_failure("DecryptionFailure", "decrypt", error.into())
}

pub fn encryption_failure(error: impl Into<KeyError>) -> ApiError {
    key_failure("EncryptionFailure", "encrypt", error.into())
}

/// A device that is away stays a retryable error; a key that cannot work does not.
fn key_failure(code: &'static str, verb: &str, error: KeyError) -> ApiError {
    match error {
        KeyError::Disabled(_)
        | KeyError::Device(DeviceError::KeyMissing(_) | DeviceError::Undecryptable) => ApiError {
            cause: Some(error.to_string()),
            ..ApiError::new(code, format!("Secrets Manager can't {verb} the secret value: {error}"))
        },
        other => other.into(),
    }
}
