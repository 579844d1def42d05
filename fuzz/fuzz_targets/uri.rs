//! PKCS#11 URIs. No error may quote a PIN.
#![no_main]

use keyward_device::pkcs11::TokenUri;
use keyward_device::pkcs11::workload::ObjectUri;

/// Random, so that the rest of the input does not hold it too.
static PIN: std::sync::LazyLock<String> = std::sync::LazyLock::new(keyward_base::random::uuid);

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let _ = (text.parse::<TokenUri>(), text.parse::<ObjectUri>());
    let with_pin = format!("{text};pin-value={}", *PIN);
    let as_token = with_pin.parse::<TokenUri>().err();
    let as_object = with_pin.parse::<ObjectUri>().err().map(|error| error.to_string());
    for error in as_token.iter().chain(&as_object) {
        assert!(!error.contains(&*PIN), "{error}");
    }
}
