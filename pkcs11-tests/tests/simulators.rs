//! The suite on the simulators. A device that lacks an algorithm passes, so the lists are pinned.

use std::process::Command;

use serde_json::Value;

const SUITE: &str = env!("CARGO_BIN_EXE_pkcs11-tests");

/// Runs the suite, which must pass, and returns the checks with each result.
fn run(arguments: &[&str]) -> impl Fn(&str) -> Vec<String> + use<> {
    results(Command::new(SUITE).arg("--json").args(arguments))
}

fn results(suite: &mut Command) -> impl Fn(&str) -> Vec<String> + use<> {
    let output = suite.output().expect("it starts");
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    let results: Vec<Value> = serde_json::from_slice(&output.stdout).expect("it prints JSON");
    move |wanted| {
        results
            .iter()
            .filter(|entry| entry["Result"] == wanted)
            .filter_map(|entry| entry["Check"].as_str().map(Into::into))
            .collect()
    }
}

#[test]
fn softhsm_has_everything() {
    let with = run(&["--simulator", "softhsm"]);
    assert_eq!(with("lacking"), [""; 0]);
    assert_eq!(with("passed").iter().filter(|check| check.contains(": signs with")).count(), 27);
    assert!(with("passed").iter().any(|check| check.starts_with("aes-gcm: ")));
}

#[test]
fn softhsm_wraps_with_rsa_as_a_token_without_aes_would() {
    let with =
        run(&["--simulator", "softhsm", "--wrapping", "rsa-oaep-sha1", "--private-public-keys"]);
    assert!(with("passed").iter().any(|check| check.starts_with("rsa-oaep-sha1: ")));
}

#[test]
fn swtpm_lacks_only_rsa_4096() {
    let with = run(&["--simulator", "swtpm"]);
    assert_eq!(with("lacking"), ["RSA_4096: generates"]);
    assert!(with("passed").contains(&"keys survive TPM resets".to_owned()));
}

#[test]
fn opencryptoki_lacks_only_elliptic_curves() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/opencryptoki/run");
    let as_root = r#"[ "$(id -u)" = 0 ] || set -- sudo -n "$@"; exec "$@""#;
    let with =
        results(Command::new("sh").args(["-c", as_root, "sh", "unshare", "-mipf", script, SUITE]));
    assert!(with("lacking").iter().all(|check| check.starts_with("EC_")));
    assert_eq!(with("passed").iter().filter(|check| check.contains(": signs with")).count(), 18);
}
