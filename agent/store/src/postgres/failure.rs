//! What PostgreSQL's errors mean to the agent.

use std::error::Error as _;

use tokio_postgres::Error;

use crate::StoreError;

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        let is_lost =
            error.is_closed() || error.source().is_some_and(|cause| cause.is::<std::io::Error>());
        match error.code().map(|state| state.code()) {
            Some("53100") => Self::Full,
            Some("XX001" | "XX002") => Self::Damaged(explain(&error)),
            Some("54000") => Self::NameTooLong,
            // A deadlock, a lock or statement timeout, a conflict, or no memory.
            Some("40P01" | "55P03" | "57014" | "40001" | "53200") => Self::Busy,
            // The server has become a standby, or has ended the session.
            Some(code)
                if ["25006", "25P03", "57P", "08"].iter().any(|start| code.starts_with(start)) =>
            {
                Self::Unreachable(explain(&error))
            }
            None if is_lost => Self::Unreachable(explain(&error)),
            _ => Self::Failed(explain(&error)),
        }
    }
}

/// Leaves out the server's detail, which quotes rows.
pub fn explain(error: &Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

pub fn silent() -> StoreError {
    StoreError::Unreachable("it does not answer".into())
}
