//! Request bodies, as Vault JSON and as CBOR.
#![no_main]

use keyward_api::aws::cbor_protocol;
use keyward_api::vault::protocol::{Loose, duration};
use keyward_core::kv::Document;
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let _ = cbor_protocol::members(input).map(|json| keyward_base::json::parse::<Value>(&json));
    let _ = str::from_utf8(input).map(duration::parse);
    if let (Ok(document), Ok(expected)) =
        (Document::parse(input), serde_json::from_slice::<Value>(input))
    {
        let written = serde_json::to_vec(&document).expect("it can be written");
        assert_eq!(serde_json::from_slice::<Value>(&written).ok(), Some(expected));
        let _ = (
            document.as_list(),
            document.loose_integer(""),
            document.clone().merged(document).outline(3),
        );
    }
}
