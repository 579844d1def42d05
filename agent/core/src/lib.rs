//! What Keyward does, apart from any protocol.
//!
//! Each service has `authorize` methods, which run the policy check, and operations, which take the
//! [`call::Authorized`] value that those return.

/// Declares stored structures whose members are named in `$case`, with unset ones left out.
macro_rules! stored {
    ($case:literal: $($item:item)+) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = $case, deny_unknown_fields)]
        $item
    )+};
}

pub mod audit;
pub mod backup;
pub mod ca;
pub mod call;
mod clock_watch;
pub mod directory;
mod error;
pub mod federation;
pub mod hosts;
pub mod identity;
pub mod jobs;
pub mod keys;
pub mod kv;
pub mod memory;
pub mod policy;
pub mod retention;
#[cfg(test)]
mod rules;
pub mod secrets;
mod services;
pub mod status;
pub mod supervisor;
pub mod tags;

pub use error::{Error, ErrorKind, Pending, retry_on_conflict};
pub use services::{Core, Options, Parts, Services};
