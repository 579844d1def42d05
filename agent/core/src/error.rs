//! The one error type. Each front end maps its kinds to a protocol's codes and statuses.

use std::pin::Pin;

use keyward_base::json::JsonError;
use keyward_device::DeviceError;
use keyward_store::StoreError;
use keyward_store::audit::AuditError;

use crate::keys::KeyError;
use crate::tags::TagError;

const ATTEMPTS: usize = 5;

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send + 'a>>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    /// Goes to the caller.
    pub message: String,
    /// Goes to the operator's logs only.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    // The caller was not recognised, or not allowed.
    MissingCredentials,
    UnknownCredentials,
    IncompleteSignature,
    ExpiredSignature,
    WrongSignature,
    Denied,
    /// A denial whose message says nothing of what exists, so that any protocol may pass it on.
    DeniedWithReason,

    // The request could not be read.
    BodyIncomplete,
    BodyTooLarge,
    BodyTooSlow,
    MalformedBody,
    MalformedQuery,
    MissingOperation,
    UnknownOperation,
    UnknownRegion,
    UnknownRoute,
    WrongMediaType,
    WrongMethod,

    // The request is wrong, whatever is stored.
    /// A value is missing, of the wrong type, or outside its limits.
    Invalid,
    InvalidArn,
    InvalidKvRequest,
    InvalidPageToken,
    InvalidTag,
    MalformedCertificate,
    MalformedCsr,
    MalformedPolicy,
    PublicPolicy,
    /// It has no meaning on this agent.
    Unsupported,

    // The request does not fit what is stored.
    AlreadyExists,
    AlreadyRevoked,
    AuditLogBroken,
    /// The certificate would claim more than its CA's allows.
    BeyondIssuer,
    CannotDecrypt,
    CannotEncrypt,
    CertificateMismatch,
    /// Something else has the name, the key or the history that the request needs.
    Conflict,
    /// It cannot be done to this resource, or not in its present state.
    Inapplicable,
    InProgress,
    InUse,
    KeyDisabled,
    LimitExceeded,
    /// The caller could not change the new policy again.
    Lockout,
    NotFound,
    RotationFailed,
    RuleLimitExceeded,
    RuleNotFound,
    TooManyTags,
    WrongCaState,
    WrongRuleState,

    // The same request may work later.
    Throttled,
    /// Another request got in between its read and its write. Nothing was stored.
    WriteConflict,
    /// It concerns a whole peer agent, not one secret.
    PeerUnreachable,
    Unavailable,
    Internal,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string(), cause: None }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub fn invalid_page_token() -> Self {
        let message = "NextToken is not one that this listing returned, or it has expired";
        Self::new(ErrorKind::InvalidPageToken, message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub fn denied(message: impl ToString) -> Self {
        Self::new(ErrorKind::Denied, message)
    }

    pub fn throttled(message: &str) -> Self {
        Self::new(ErrorKind::Throttled, message)
    }

    pub fn unavailable(message: &str, cause: impl ToString) -> Self {
        Self::new(ErrorKind::Unavailable, message).with_cause(cause)
    }

    pub fn internal(cause: impl ToString) -> Self {
        let message = "the agent could not complete the request; its log has the cause";
        Self::new(ErrorKind::Internal, message).with_cause(cause)
    }

    pub fn write_conflict() -> Self {
        let message = "the resource is being changed by other requests";
        Self::new(ErrorKind::WriteConflict, message).with_cause(message)
    }

    pub fn with_cause(self, cause: impl ToString) -> Self {
        Self { cause: Some(cause.to_string()), ..self }
    }

    /// The most exact account of what went wrong, for the operator.
    pub fn reason(&self) -> &str {
        self.cause.as_deref().unwrap_or(&self.message)
    }

    pub fn is_denial(&self) -> bool {
        use ErrorKind::*;
        let is_unrecognised = matches!(self.kind, MissingCredentials | UnknownCredentials);
        let is_badly_signed =
            matches!(self.kind, IncompleteSignature | ExpiredSignature | WrongSignature);
        is_unrecognised || is_badly_signed || matches!(self.kind, Denied | DeniedWithReason)
    }

    /// The fault is the agent's and not the caller's.
    pub fn is_internal(&self) -> bool {
        use ErrorKind::*;
        matches!(self.kind, WriteConflict | PeerUnreachable | Unavailable | Internal)
    }
}

/// Runs `attempt` again, a few times, after an [`ErrorKind::WriteConflict`].
pub async fn retry_on_conflict<T, F: Future<Output = Result<T, Error>>>(
    attempt: impl Fn() -> F,
) -> Result<T, Error> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(error) if error.kind == ErrorKind::WriteConflict => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

impl From<TagError> for Error {
    fn from(error: TagError) -> Self {
        match error {
            TagError::Invalid(_) => Self::new(ErrorKind::InvalidTag, error),
            TagError::TooMany => Self::new(ErrorKind::TooManyTags, error),
        }
    }
}

impl From<JsonError> for Error {
    fn from(error: JsonError) -> Self {
        match error {
            JsonError::Malformed(cause) => Self::new(
                ErrorKind::MalformedBody,
                format!("the body is not acceptable JSON: {cause}"),
            ),
            JsonError::WrongShape(cause) => Self::invalid(cause),
        }
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Busy | StoreError::Full => Self::unavailable(&error.to_string(), error),
            StoreError::Unreachable(_) => Self::unavailable("the database is out of reach", error),
            StoreError::NameTooLong => Self::invalid(error),
            StoreError::Damaged(_) => Self::unavailable(
                "the database is damaged; `keyward status` says what to do",
                error,
            ),
            StoreError::TooNew { .. } | StoreError::Failed(_) => Self::internal(error),
        }
    }
}

impl From<DeviceError> for Error {
    fn from(error: DeviceError) -> Self {
        match error {
            DeviceError::Unsupported(_) => Self::invalid(error),
            DeviceError::Full => Self::new(ErrorKind::LimitExceeded, error),
            DeviceError::Busy => Self::unavailable("the key device is busy", error),
            DeviceError::Unavailable(_) | DeviceError::Locked(_) => Self::unavailable(
                "the key device is unavailable; the agent's log has the cause",
                error,
            ),
            DeviceError::KeyMissing(_)
            | DeviceError::Undecryptable
            | DeviceError::WrongSignature(_)
            | DeviceError::Failed(_) => Self::internal(error),
        }
    }
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::Disabled(_) => Self::new(ErrorKind::KeyDisabled, error),
            KeyError::WriteConflict => Self::write_conflict(),
            KeyError::Device(error) => error.into(),
            KeyError::Store(error) => error.into(),
        }
    }
}

impl From<AuditError> for Error {
    fn from(error: AuditError) -> Self {
        match error.is_disk_full {
            true => {
                Self::unavailable("the audit log cannot be written, since its disk is full", error)
            }
            false => Self::unavailable("the audit log cannot be written", error),
        }
    }
}
