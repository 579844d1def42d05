//! OCSP requests.
#![no_main]

use keyward_pki::ocsp::Request;

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    if let Ok(request) = Request::parse(input) {
        assert!(!request.questions.is_empty());
        assert!(request.questions.iter().all(|question| question.der.len() < input.len()));
    }
}
