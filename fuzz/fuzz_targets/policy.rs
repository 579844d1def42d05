//! A policy, then a NUL, then the text that it is matched against.
#![no_main]

use keyward_core::policy::{Context, Identity, Policy, PolicyKind, Request};

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let Ok(input) = str::from_utf8(input) else { return };
    let (text, value) = input.split_once('\0').unwrap_or((input, "secret/data/a"));
    let mut context = Context::default();
    for key in ["aws:username", "aws:SourceIp", "aws:CurrentTime", "aws:TagKeys", "aws:TagKeys"] {
        context.add(key, value);
    }
    let caller = Identity { names: &[value], account: Some("123456789012") };
    let request = Request { caller, action: "kv:read", resource: value, context: &context };
    for policy in [PolicyKind::Identity, PolicyKind::Resource]
        .map(|kind| Policy::parse(text, kind))
        .iter()
        .flatten()
    {
        assert_eq!(policy.evaluate(&request), policy.evaluate(&request));
        let _ = (policy.reaches_under(&["kv:read"], value, &context), policy.why_public(value));
    }
}
