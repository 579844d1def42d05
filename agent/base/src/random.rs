//! Random values from the system's cryptographic generator.

pub const UPPER_ALPHANUMERIC: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
pub const ALPHANUMERIC: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

pub fn fill(buffer: &mut [u8]) {
    aws_lc_rs::rand::fill(buffer)
        .expect("AWS-LC aborts the process rather than return without random bytes");
}

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill(&mut bytes);
    bytes
}

pub fn uuid() -> String {
    uuid::Builder::from_random_bytes(bytes()).into_uuid().to_string()
}

/// For rows that callers never see. Ids that rise keep new index entries on few pages.
pub fn ordered_id() -> String {
    let now = jiff::Timestamp::now().as_millisecond().unsigned_abs();
    uuid::Builder::from_unix_timestamp_millis(now, &bytes()).into_uuid().to_string()
}

/// A uniform number in `0..bound`, for a `bound` above zero.
pub fn below(bound: usize) -> usize {
    // Draws in the last, partial run of `bound` values are rejected: they would favour low numbers.
    let limit = usize::MAX - usize::MAX % bound;
    loop {
        let draw = usize::from_ne_bytes(bytes());
        if draw < limit {
            return draw % bound;
        }
    }
}

pub fn text(alphabet: &[u8], length: usize) -> String {
    let mut text = String::with_capacity(length);
    text.extend((0..length).map(|_| char::from(alphabet[below(alphabet.len())])));
    text
}
