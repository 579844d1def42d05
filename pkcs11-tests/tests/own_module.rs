//! The suite on a token that is named by URI and already holds keys.
//! One test only, because opening a token changes the process's environment.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use hsm_sim::SoftHsm;
use keyward_device::pkcs11::Pkcs11Settings;
use keyward_device::{CredentialSource, Device, Driver, KeyId};
use keyward_pki::algorithm::KeyAlgorithm;

/// SoftHSM keeps each object in a file, and the token's own flags in `token.object`.
fn stored_objects(dir: &Path) -> std::io::Result<BTreeMap<PathBuf, Vec<u8>>> {
    let mut objects = BTreeMap::new();
    for token in fs::read_dir(dir.join("tokens"))? {
        for file in fs::read_dir(token?.path())? {
            let path = file?.path();
            if path.extension().is_some_and(|extension| extension == "object")
                && !path.ends_with("token.object")
            {
                objects.insert(path.clone(), fs::read(path)?);
            }
        }
    }
    Ok(objects)
}

#[test]
fn only_its_own_keys_are_touched_and_a_wrong_pin_is_sent_once() {
    let dir = tempfile::tempdir().unwrap();
    // SAFETY: this is the only test in the process.
    let token = unsafe { SoftHsm::open(dir.path()) }.unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let settings = Pkcs11Settings::new(
            token.uri().parse().unwrap(),
            None,
            Some(CredentialSource::File(token.pin_file())),
        )
        .unwrap();
        let agent = Device::start("agent", &Driver::Pkcs11(settings).into(), dir.path()).unwrap();
        agent.generate_signing_key(KeyId::random(), KeyAlgorithm::P256).await.unwrap();
        agent.generate_wrapping_key(KeyId::random()).await.unwrap();
        agent.close().await;
    });
    let before = stored_objects(dir.path()).unwrap();
    assert_eq!(before.len(), 3);

    let run = |pin_file: &Path| {
        let mut suite = Command::new(env!("CARGO_BIN_EXE_pkcs11-tests"));
        let output = suite
            .args(["--uri", &token.uri(), "--pin-file"])
            .arg(pin_file)
            .arg("--state-dir")
            .arg(dir.path())
            .output()
            .unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };
    let wrong = dir.path().join("wrong");
    fs::write(&wrong, "0000").unwrap();
    for expected in ["rejected the PIN (C_Login returned PinIncorrect)", "so it was not sent"] {
        let (passed, report) = run(&wrong);
        assert!(!passed && report.contains(expected), "{report}");
    }
    let (passed, report) = run(&token.pin_file());
    assert!(passed && report.contains(" passed, 0 failed"), "{report}");
    assert_eq!(stored_objects(dir.path()).unwrap(), before);
}
