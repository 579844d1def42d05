//! A request as lines: its target, then its headers.
#![no_main]

use hyper::Request;
use keyward_api::auth::sigv4::{self, SignedRequest};
use keyward_api::auth::x509;

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let mut lines = input.split(|byte| *byte == b'\n');
    let mut request = Request::post(lines.next().unwrap_or_default());
    for line in lines {
        if let Some(colon) = line.iter().position(|byte| *byte == b':') {
            request = request.header(&line[..colon], line[colon + 1..].trim_ascii());
        }
    }
    let Ok((head, ())) = request.body(()).map(Request::into_parts) else { return };
    let now = "2026-01-01T00:00:00Z".parse().expect("a time");
    let in_header =
        head.headers.get("authorization").map(|value| SignedRequest::from_header(&head, value));
    for signed in
        in_header.into_iter().chain(SignedRequest::from_query(&head).transpose()).flatten()
    {
        let _ = signed.check_time(now);
        assert!(signed.verify(&b"unknown to the fuzzer".to_vec().into(), b"").is_err());
    }
    let _ = (sigv4::session_token(&head), x509::verify(&head, b"", now));
}
