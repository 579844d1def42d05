use keyward_device::{CredentialSource, Driver};

use super::*;

const MINIMAL: &str = "data_dir = \"data\"\n[devices.main]\ntpm = \"/dev/tpmrm0\"\n";

fn load(content: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    Config::load(file.path())
}

#[test]
fn the_example_configuration_loads() {
    let config = load(include_str!("../../../systemd/keyward.example.toml")).unwrap();
    let Driver::Pkcs11(token) = &config.devices[&config.default_device].settings.driver else {
        panic!("not a token")
    };
    assert_eq!(token.pin, CredentialSource::Systemd("keyward-pin".into()));
}

#[test]
fn a_file_from_a_windows_editor_loads_and_paths_start_at_it() {
    let text = format!("\u{feff}{}", MINIMAL.replace('\n', "\r\n"));
    for content in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
        let config = load(content).unwrap();
        assert_eq!(
            (config.data_dir, config.default_device.as_str()),
            (std::env::temp_dir().join("data"), "main")
        );
    }
}

#[test]
fn errors_name_the_line_and_the_key_and_never_a_pin() {
    for (before, after, expected) in [
        ("acount_id = \"1\"\n", "", "line 1: acount_id: unknown field"),
        ("account_id = \"12\"\n", "", "line 1: account_id: must be twelve digits"),
        ("regions = [\"*\"]\n", "", "line 1: regions: must start with"),
        ("default_device = \"other\"\n", "", "line 1: default_device: there is no [devices.other]"),
        ("", "pin = \"9876\"\n", "line 4: devices.main.pin: unknown field"),
        ("", "pin_file = \"pin\"\n", "line 4: devices.main.pin_file: does not apply to a TPM"),
        ("", "timeout_seconds = \"ten\"\n", "line 4: devices.main.timeout_seconds: expected u32"),
        ("", "pin_file = 9876\n", "line 4: devices.main.pin_file: expected path"),
        (
            "",
            "parent_handle = 1\n",
            "line 4: devices.main.parent_handle: must be a persistent handle",
        ),
        ("", "pin = 9876x\n", "line 4: pin: "),
        ("", "[devices.second]\ntpm = \"device\"\n", "line 4: default_device: must be set"),
        ("", "[devices.\"../x\"]\ntpm = \"device\"\n", "line 4: devices.../x: the name must be"),
        (
            "",
            "[devices.b]\npkcs11 = \"pkcs11:pin-value=9876\"\n",
            "line 5: devices.b.pkcs11: a PIN must not",
        ),
        (
            "",
            "[devices.b]\npkcs11 = \"pkcs11:?module-path=/m.so\"\n",
            "line 5: devices.b.pkcs11: no PIN is given",
        ),
        (
            "",
            "[listen]\nplain = \"0.0.0.0:80\"\n",
            "line 5: listen.plain: plain HTTP is served on loopback only",
        ),
        (
            "",
            "[listen]\npublic_url = \"pki.example\"\n",
            "line 5: listen.public_url: must be a URL",
        ),
        (
            "",
            "[listen.tls]\naddress = \"[::1]:1\"\nkey_file = \"k\"\n",
            "line 5: listen.tls: needs either",
        ),
        ("", "[limits]\nconnections = 0\n", "line 5: limits.connections: must be from 1"),
    ] {
        let message = load([before, MINIMAL, after].concat()).err().unwrap().to_string();
        assert!(message.contains(expected) && !message.contains("9876"), "{message}");
    }
}
