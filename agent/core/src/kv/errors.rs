//! The engine's errors. Clients match some of their texts.

use crate::{Error, ErrorKind};

pub fn invalid_request(message: impl ToString) -> Error {
    Error::new(ErrorKind::InvalidKvRequest, message)
}

/// Several problems in one message.
pub fn listed(problems: &[impl AsRef<str>]) -> String {
    let lines: String =
        problems.iter().map(|problem| format!("\t* {}\n", problem.as_ref())).collect();
    format!(
        "{} error{} occurred:\n{lines}\n",
        problems.len(),
        if problems.len() == 1 { "" } else { "s" }
    )
}
