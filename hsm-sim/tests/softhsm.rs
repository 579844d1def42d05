//! One test only, because opening a token changes the process's environment.
#![allow(unsafe_code)]

use std::fs;

use hsm_sim::SoftHsm;

#[test]
fn tokens_are_isolated_kept_or_removed_as_asked() {
    // SAFETY, here and below: this is the only test in the process.
    let temporary = unsafe { SoftHsm::temporary() }.unwrap();
    let temporary_pin = fs::read(temporary.pin_file()).unwrap();
    let temporary_dir = temporary.pin_file().parent().unwrap().to_owned();
    drop(temporary);
    assert!(!temporary_dir.exists());

    let dir = tempfile::tempdir().unwrap();
    let tokens = || {
        fs::read_dir(dir.path().join("tokens"))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect::<Vec<_>>()
    };
    let pin_file = unsafe { SoftHsm::open(dir.path()) }.unwrap().pin_file();
    let (pin, made) = (fs::read(&pin_file).unwrap(), tokens());
    assert_ne!(pin, temporary_pin);
    assert_eq!(made.len(), 1);

    unsafe { SoftHsm::open(dir.path()) }.unwrap();
    assert_eq!((fs::read(&pin_file).unwrap(), tokens()), (pin, made.clone()));

    fs::remove_file(&pin_file).unwrap();
    let error = unsafe { SoftHsm::open(dir.path()) }.err().unwrap();
    assert!(error.to_string().contains("holds a token"), "{error}");
    assert_eq!(tokens(), made);
}
