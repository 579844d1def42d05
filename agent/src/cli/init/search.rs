//! Looks for tokens and TPMs.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use keyward_base::sigv4::ENCODED;
use keyward_device::tpm::TpmSettings;
use keyward_device::{pkcs11, tpm};
use percent_encoding::utf8_percent_encode;

use crate::cli::output::warn;

/// Only modules of these names are loaded, since loading one runs its code.
const MODULES: [&str; 12] = [
    "libsofthsm2.so",
    "opensc-pkcs11.so",
    "yubihsm_pkcs11.so",
    "libykcs11.so",
    "libnethsm_pkcs11.so",
    "libsc-hsm-pkcs11.so",
    "libopencryptoki.so",
    "libcloudhsm_pkcs11.so",
    "libCryptoki2_64.so",
    "libcknfast.so",
    "libcs_pkcs11_R3.so",
    "libeTPkcs11.so",
];
const VENDOR_DIRS: [&str; 4] = [
    "/opt/cloudhsm/lib",
    "/usr/safenet/lunaclient/lib",
    "/opt/nfast/toolkits/pkcs11",
    "/opt/utimaco/lib",
];

#[derive(serde::Serialize)]
#[serde(tag = "Type", rename_all = "lowercase", rename_all_fields = "PascalCase")]
pub enum Found {
    Token { label: String, uri: String, module: String, description: String },
    Tpm { device: String, description: String, has_owner_password: bool },
}

pub fn library_dirs() -> Vec<PathBuf> {
    let multiarch = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    ["/usr/lib", "/usr/lib64", "/usr/local/lib", &multiarch]
        .into_iter()
        .chain(VENDOR_DIRS)
        .map(PathBuf::from)
        .collect()
}

pub fn modules_in(dirs: &[PathBuf]) -> Vec<PathBuf> {
    let folders = dirs
        .iter()
        .flat_map(|dir| ["", "pkcs11", "softhsm", "opencryptoki"].map(|below| dir.join(below)));
    let mut seen = BTreeSet::new();
    folders
        .flat_map(|folder| MODULES.map(|name| folder.join(name)))
        .filter(|path| path.canonicalize().is_ok_and(|real| seen.insert(real)))
        .collect()
}

/// Those behind the kernel's resource manager.
pub fn tpm_devices() -> Vec<String> {
    let names = fs::read_dir("/dev")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok());
    names.filter(|name| name.starts_with("tpmrm")).map(|name| format!("/dev/{name}")).collect()
}

pub fn tokens(module: &Path) -> anyhow::Result<Vec<Found>> {
    let module = std::path::absolute(module)?;
    let encoded = |text| utf8_percent_encode(text, ENCODED).to_string();
    let tokens = pkcs11::inspect::tokens(&module)?;
    let found = tokens.iter().map(|token| Found::Token {
        label: token.label().to_owned(),
        uri: format!(
            "pkcs11:token={};serial={}",
            encoded(token.label()),
            encoded(token.serial_number())
        ),
        module: module.to_string_lossy().into_owned(),
        description: format!("{} {}", token.manufacturer_id(), token.model()),
    });
    Ok(found.collect())
}

pub fn tpm(device: &str) -> anyhow::Result<Vec<Found>> {
    let facts = tpm::inspect::facts(&TpmSettings::new(device).map_err(anyhow::Error::msg)?)?;
    Ok(vec![Found::Tpm {
        device: device.to_owned(),
        description: format!("TPM 2.0 by {}", facts.manufacturer),
        has_owner_password: facts.has_owner_password,
    }])
}

/// For a place that was guessed, where a failure is no reason to stop.
pub fn or_warn(found: anyhow::Result<Vec<Found>>) -> Vec<Found> {
    found
        .inspect_err(|error| warn(&format!("passing over a device: {error:#}")))
        .unwrap_or_default()
}

impl Found {
    /// The options that pick it.
    pub fn options(&self) -> String {
        use keyward_base::text::shell_word;
        match self {
            Self::Token { uri, module, .. } => {
                format!("--module {} --token {}", shell_word(module), shell_word(uri))
            }
            Self::Tpm { device, .. } => format!("--tpm {}", shell_word(device)),
        }
    }

    pub fn description(&self) -> &str {
        match self {
            Self::Token { description, .. } | Self::Tpm { description, .. } => description,
        }
    }
}
