//! The paths of mounts and keys.

use std::sync::LazyLock;

use regex::Regex;

use super::errors::invalid_request;
use crate::Error;

pub const MAX_PATH_BYTES: usize = 4096;

static PRINTABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"^[\p{L}\p{M}\p{N}\p{P}\p{S} ]*$").expect("a valid pattern"));

/// Drops empty segments, and refuses what could make one path look like another.
pub fn clean_path(decoded: &str) -> Result<String, Error> {
    let segments: Vec<_> = decoded.split('/').filter(|segment| !segment.is_empty()).collect();
    if segments.iter().any(|segment| [".", ".."].contains(segment)) {
        return Err(invalid_request("relative paths not supported"));
    }
    if decoded.len() > MAX_PATH_BYTES
        || !(decoded.bytes().all(|byte| (b' '..=b'~').contains(&byte))
            || PRINTABLE.is_match(decoded))
    {
        return Err(invalid_request(format!(
            "a path must be printable, and at most {MAX_PATH_BYTES} bytes long"
        )));
    }
    Ok(segments.join("/"))
}

pub fn is_printable(text: &str) -> bool {
    PRINTABLE.is_match(text)
}
