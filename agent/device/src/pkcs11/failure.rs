//! What each PKCS#11 error means for the caller.

use cryptoki::error::{Error, RvError};

use crate::DeviceError;

pub enum Failure {
    /// The session, the login or the token is gone; a new connection may help.
    Lost(String),
    /// A catch-all code. It means `Lost` only if the session turns out to be dead.
    Unexplained(String),
    Final(DeviceError),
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
            Failure::Unexplained(cause) => Self::Failed(cause),
            Failure::Final(error) => error,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use RvError as Rv;
        let cause = describe(&error);
        let Error::Pkcs11(code, _) = error else { return DeviceError::Failed(cause).into() };
        match code {
            _ if is_absence(code) => Self::Lost(cause),
            Rv::DeviceError
            | Rv::UserNotLoggedIn
            | Rv::ObjectHandleInvalid
            | Rv::KeyHandleInvalid
            | Rv::OperationActive => Self::Lost(cause),
            Rv::SessionCount => DeviceError::Busy.into(),
            Rv::DeviceMemory => DeviceError::Full.into(),
            Rv::EncryptedDataInvalid | Rv::EncryptedDataLenRange => {
                DeviceError::Undecryptable.into()
            }
            Rv::MechanismInvalid
            | Rv::MechanismParamInvalid
            | Rv::CurveNotSupported
            | Rv::DomainParamsInvalid
            | Rv::KeySizeRange
            | Rv::FunctionNotSupported => {
                DeviceError::Unsupported(format!("this algorithm ({cause})")).into()
            }
            _ => Self::Unexplained(cause),
        }
    }
}

/// Codes which show that the call never reached a token.
pub fn is_absence(code: RvError) -> bool {
    use RvError as Rv;
    matches!(
        code,
        Rv::SessionHandleInvalid
            | Rv::SessionClosed
            | Rv::DeviceRemoved
            | Rv::TokenNotPresent
            | Rv::TokenNotRecognized
            | Rv::SlotIdInvalid
            | Rv::CryptokiNotInitialized
    )
}

/// Names the call and its code. The library's own text is a paragraph from the specification.
pub fn describe(error: &Error) -> String {
    match error {
        Error::Pkcs11(code, function) => format!("C_{function:?} returned {code:?}"),
        other => other.to_string(),
    }
}
