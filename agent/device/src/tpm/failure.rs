//! What each TPM response code means for the caller.

use tss_esapi::Error;
use tss_esapi::constants::Tss2ResponseCodeKind as Code;

use crate::DeviceError;

pub enum Failure {
    /// The TPM is away, or has been reset and has forgotten the session.
    Lost(String),
    /// All slots for objects or sessions are taken.
    OutOfMemory,
    /// A failed authorization that counted towards lockout. Only a foreign parent can cause one.
    ParentRefused,
    Final(DeviceError),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match code(error) {
            Some(
                Code::ObjectMemory
                | Code::SessionMemory
                | Code::SessionHandles
                | Code::ObjectHandles,
            ) => Self::OutOfMemory,
            Some(Code::Lockout) => DeviceError::Locked(
                "the TPM is in dictionary-attack lockout; wait for it to recover".into(),
            )
            .into(),
            Some(Code::AuthFail) => Self::ParentRefused,
            Some(Code::BadAuth) => DeviceError::Locked(
                "the TPM refused the authorization of a key or of its parent".into(),
            )
            .into(),
            _ if matches!(error, Error::WrapperError(_)) => failed(error),
            Some(code) => Self::Lost(format!("the TPM answered {code:?}")),
            None => Self::Lost(format!("no connection to the TPM ({error})")),
        }
    }
}

impl From<DeviceError> for Failure {
    fn from(error: DeviceError) -> Self {
        Self::Final(error)
    }
}

impl From<Failure> for DeviceError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Lost(cause) => Self::Unavailable(cause),
            Failure::OutOfMemory => {
                Self::Unavailable("the TPM has no free slot for an object or session".into())
            }
            Failure::ParentRefused => {
                Self::Locked("the parent key has a password, which is not supported".into())
            }
            Failure::Final(error) => error,
        }
    }
}

/// The TPM's own verdict. Errors of the software stack reuse the same low bits, and give `None`.
pub fn code(error: Error) -> Option<Code> {
    use tss_esapi::constants::response_code::Tss2ResponseCode as Response;
    const LAYER: u32 = 0x00ff_0000;
    const RESOURCE_MANAGER_LAYERS: [u32; 2] = [11 << 16, 12 << 16];
    let Error::Tss2Error(response) = error else { return None };
    let layer = LAYER
        & match response {
            Response::Success => 0,
            Response::FormatZero(code) => code.0,
            Response::FormatOne(code) => code.0,
        };
    response.kind().filter(|_| layer == 0 || RESOURCE_MANAGER_LAYERS.contains(&layer))
}

/// For a command whose parameters name an algorithm, which the TPM may lack.
pub fn of_algorithm(error: Error, name: &str) -> Failure {
    match code(error) {
        Some(
            Code::Value
            | Code::KeySize
            | Code::Curve
            | Code::Hash
            | Code::Scheme
            | Code::Type
            | Code::Asymmetric
            | Code::Size,
        ) => DeviceError::Unsupported(name.into()).into(),
        _ => error.into(),
    }
}

pub fn failed(cause: impl ToString) -> Failure {
    DeviceError::Failed(cause.to_string()).into()
}
