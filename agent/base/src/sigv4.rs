//! What the agent and its own clients must agree on in AWS's signatures.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

pub const DATE_FORMAT: &str = "%Y%m%dT%H%M%SZ";
pub const ENCODED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
pub const CERTIFICATE_HEADER: &str = "x-amz-x509";
pub const CHAIN_HEADER: &str = "x-amz-x509-chain";
