//! One result of `keyward doctor`.

use crate::named_enum;

named_enum! {
    pub enum Level {
        Ok = "ok",
        Warning = "warning",
        Fault = "fault",
    }
}

#[serde_with::skip_serializing_none]
#[derive(serde::Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct Finding {
    pub level: Level,
    pub message: String,
    pub remedy: Option<String>,
}

impl Finding {
    pub fn ok(message: impl ToString) -> Self {
        Self { level: Level::Ok, message: message.to_string(), remedy: None }
    }

    /// The agent works, for now or in part.
    pub fn warning(message: impl ToString, remedy: impl ToString) -> Self {
        Self {
            level: Level::Warning,
            message: message.to_string(),
            remedy: Some(remedy.to_string()),
        }
    }

    pub fn fault(message: impl ToString, remedy: impl ToString) -> Self {
        Self { level: Level::Fault, ..Self::warning(message, remedy) }
    }
}
