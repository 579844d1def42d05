//! The usual code and status of each kind of error. A protocol lists only where it differs.
//!
//! The codes are AWS's where it has one. The audit log uses them for every protocol.

use hyper::StatusCode;
use keyward_core::ErrorKind;

pub fn code(kind: ErrorKind) -> &'static str {
    describe(kind).0
}

pub fn status(kind: ErrorKind) -> StatusCode {
    describe(kind).1
}

fn describe(kind: ErrorKind) -> (&'static str, StatusCode) {
    use ErrorKind::*;
    const BAD: StatusCode = StatusCode::BAD_REQUEST;
    match kind {
        MissingCredentials => ("MissingAuthenticationToken", StatusCode::FORBIDDEN),
        UnknownCredentials => ("InvalidClientTokenId", StatusCode::FORBIDDEN),
        IncompleteSignature => ("IncompleteSignature", BAD),
        ExpiredSignature => ("RequestExpired", BAD),
        WrongSignature => ("InvalidSignatureException", StatusCode::FORBIDDEN),
        Denied => ("AccessDeniedException", BAD),
        DeniedWithReason => ("PreflightDenied", StatusCode::FORBIDDEN),
        BodyIncomplete => ("IncompleteBody", BAD),
        BodyTooLarge => ("RequestEntityTooLargeException", StatusCode::PAYLOAD_TOO_LARGE),
        BodyTooSlow => ("RequestTimeoutException", StatusCode::REQUEST_TIMEOUT),
        MalformedBody => ("SerializationException", BAD),
        MalformedQuery => ("InvalidQueryParameter", BAD),
        MissingOperation => ("MissingAction", BAD),
        UnknownOperation => ("InvalidAction", BAD),
        UnknownRegion => ("InvalidParameterValue", BAD),
        UnknownRoute => ("UnknownOperationException", StatusCode::NOT_FOUND),
        WrongMediaType => ("InvalidRequest", StatusCode::UNSUPPORTED_MEDIA_TYPE),
        WrongMethod => ("InvalidRequest", StatusCode::METHOD_NOT_ALLOWED),
        Invalid => ("ValidationError", BAD),
        InvalidArn => ("InvalidArnException", BAD),
        InvalidKvRequest => ("InvalidRequest", BAD),
        InvalidPageToken => ("InvalidNextTokenException", BAD),
        InvalidTag => ("InvalidTagException", BAD),
        MalformedCertificate => ("MalformedCertificateException", BAD),
        MalformedCsr => ("MalformedCSRException", BAD),
        MalformedPolicy => ("MalformedPolicyDocumentException", BAD),
        PublicPolicy => ("PublicPolicyException", BAD),
        Unsupported => ("InvalidArgsException", BAD),
        AlreadyExists => ("ResourceExistsException", BAD),
        AlreadyRevoked => ("RequestAlreadyProcessedException", BAD),
        AuditLogBroken => ("AuditLogBrokenException", BAD),
        BeyondIssuer => ("ValidationException", BAD),
        CannotDecrypt => ("DecryptionFailure", BAD),
        CannotEncrypt => ("EncryptionFailure", BAD),
        CertificateMismatch => ("CertificateMismatchException", BAD),
        Conflict => ("ConflictException", BAD),
        Inapplicable => ("InvalidRequestException", BAD),
        InProgress => ("RequestInProgressException", BAD),
        InUse => ("ResourceInUseException", BAD),
        KeyDisabled => ("DisabledException", BAD),
        LimitExceeded => ("LimitExceededException", BAD),
        Lockout => ("LockoutPreventedException", BAD),
        NotFound | RuleNotFound => ("ResourceNotFoundException", BAD),
        RotationFailed => ("RotationFailed", BAD),
        RuleLimitExceeded => ("ServiceQuotaExceededException", StatusCode::PAYMENT_REQUIRED),
        TooManyTags => ("TooManyTagsException", BAD),
        WrongCaState => ("InvalidStateException", BAD),
        WrongRuleState => ("ConflictException", StatusCode::CONFLICT),
        Throttled => ("ThrottlingException", BAD),
        WriteConflict | Unavailable => ("ServiceUnavailable", StatusCode::SERVICE_UNAVAILABLE),
        PeerUnreachable => ("PeerUnreachable", StatusCode::SERVICE_UNAVAILABLE),
        Internal => ("InternalFailure", StatusCode::INTERNAL_SERVER_ERROR),
    }
}
