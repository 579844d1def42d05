//! Errors as AWS clients expect them, and the one place where lower layers' errors become those.

use hyper::StatusCode;
use keyward_base::json::JsonError;
use keyward_device::DeviceError;
use keyward_store::StoreError;
use keyward_store::audit::AuditError;

use crate::auth::{AuthError, SignatureError};
use crate::keys::KeyError;

/// Stands for whichever code the operation gives to a broken constraint.
const CONSTRAINT: &str = "ValidationError";

const OVERTAKEN: &str = "the resource is being changed by other requests";

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    pub status: StatusCode,
    pub code: &'static str,
    /// Goes to the caller.
    pub message: String,
    /// Goes to the operator's logs only.
    pub cause: Option<String>,
    /// The caller was not recognised, or not allowed.
    pub is_denial: bool,
    /// The `Reason` member that some services' errors have.
    pub reason_code: Option<&'static str>,
}

impl ApiError {
    /// A fault of the caller's, with status 400.
    pub fn new(code: &'static str, message: impl ToString) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            code,
            message: message.to_string(),
            cause: None,
            is_denial: false,
            reason_code: None,
        }
    }

    /// A member is missing, of the wrong type, or outside its limits.
    pub fn constraint(message: impl ToString) -> Self {
        Self::new(CONSTRAINT, message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new("ResourceNotFoundException", message)
    }

    pub fn access_denied(message: impl ToString) -> Self {
        Self { is_denial: true, ..Self::new("AccessDeniedException", message) }
    }

    pub fn internal(cause: impl ToString) -> Self {
        let error = Self::new(
            "InternalFailure",
            "the agent could not complete the request; its log has the cause",
        );
        Self {
            cause: Some(cause.to_string()),
            ..error.with_status(StatusCode::INTERNAL_SERVER_ERROR)
        }
    }

    /// SDKs retry this, after a pause.
    pub fn throttled(message: &str) -> Self {
        Self::new("ThrottlingException", message)
    }

    /// SDKs retry this.
    pub fn unavailable(message: &str, cause: impl ToString) -> Self {
        Self {
            cause: Some(cause.to_string()),
            ..Self::new("ServiceUnavailable", message).with_status(StatusCode::SERVICE_UNAVAILABLE)
        }
    }

    /// Another request got in between. Nothing is stored, and the agent runs the operation again.
    pub fn overtaken() -> Self {
        Self::unavailable(OVERTAKEN, OVERTAKEN)
    }

    pub fn is_overtaken(&self) -> bool {
        self.status == StatusCode::SERVICE_UNAVAILABLE && self.message == OVERTAKEN
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn with_constraint_code(self, code: &'static str) -> Self {
        if self.code == CONSTRAINT { Self { code, ..self } } else { self }
    }

    /// The most exact account of what went wrong, for the operator.
    pub fn reason(&self) -> &str {
        self.cause.as_deref().unwrap_or(&self.message)
    }
}

impl From<JsonError> for ApiError {
    fn from(error: JsonError) -> Self {
        match error {
            JsonError::Malformed(cause) => Self::new(
                "SerializationException",
                format!("the body is not acceptable JSON: {cause}"),
            ),
            JsonError::WrongShape(cause) => Self::constraint(cause),
        }
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Busy | StoreError::Full => Self::unavailable(&error.to_string(), error),
            StoreError::Unreachable(_) => Self::unavailable("the database is out of reach", error),
            StoreError::NameTooLong => Self::constraint(error),
            StoreError::TooNew { .. } | StoreError::Failed(_) => Self::internal(error),
        }
    }
}

impl From<DeviceError> for ApiError {
    fn from(error: DeviceError) -> Self {
        match error {
            DeviceError::Unsupported(_) => Self::constraint(error),
            DeviceError::Full => Self::new("LimitExceededException", error),
            DeviceError::Busy => Self::unavailable("the key device is busy", error),
            DeviceError::Unavailable(_) | DeviceError::Locked(_) => Self::unavailable(
                "the key device is unavailable; the agent's log has the cause",
                error,
            ),
            DeviceError::KeyMissing(_) | DeviceError::Undecryptable | DeviceError::Failed(_) => {
                Self::internal(error)
            }
        }
    }
}

impl From<KeyError> for ApiError {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::Disabled(_) => Self::new("DisabledException", error),
            KeyError::Overtaken => Self::overtaken(),
            KeyError::Device(error) => error.into(),
            KeyError::Store(error) => error.into(),
        }
    }
}

impl From<AuditError> for ApiError {
    fn from(error: AuditError) -> Self {
        Self::unavailable("the audit log cannot be written", error)
    }
}

impl From<AuthError> for ApiError {
    fn from(error: AuthError) -> Self {
        let (code, status) = match error {
            AuthError::Unavailable(cause) => return cause.into(),
            AuthError::Missing => ("MissingAuthenticationToken", StatusCode::FORBIDDEN),
            AuthError::Unknown => ("InvalidClientTokenId", StatusCode::FORBIDDEN),
            AuthError::Ambiguous(_) => ("AccessDeniedException", StatusCode::BAD_REQUEST),
            AuthError::Signature(SignatureError::Incomplete(_)) => {
                ("IncompleteSignature", StatusCode::BAD_REQUEST)
            }
            AuthError::Signature(SignatureError::Expired(_)) => {
                ("RequestExpired", StatusCode::BAD_REQUEST)
            }
            AuthError::Signature(SignatureError::Mismatch) => {
                ("InvalidSignatureException", StatusCode::FORBIDDEN)
            }
        };
        Self { is_denial: true, ..Self::new(code, error).with_status(status) }
    }
}
