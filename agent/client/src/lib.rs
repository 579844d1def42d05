//! What runs on a client's side: the HTTP client, and the credential helper.

pub mod credentials;
pub mod enrollment;
pub mod helper;
pub mod http;
pub mod redaction;
pub mod sigv4;
