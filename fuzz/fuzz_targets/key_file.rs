//! Private, public and TSS2 key files.
#![no_main]

use keyward_device::tpm::workload::TpmKey;
use keyward_device::workload::{Access, FileKey};
use keyward_pki::pem::{self, Label};
use keyward_pki::public_key::PublicKey;

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let _ = TpmKey::from_file(input);
    let _ = pem::decode_one(Label::PublicKey, input)
        .and_then(|der| PublicKey::from_der(&der))
        .map(|key| key.fingerprint());
    // The script leaves it no terminal, so an encrypted key is refused before any slow hash.
    let _ = FileKey::parse(input, &Access::default());
}
