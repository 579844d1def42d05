//! The `[devices.NAME]` tables.

use std::path::PathBuf;
use std::time::Duration;

use keyward_core::ca::SecurityStandard;
use keyward_device::pkcs11::Pkcs11Settings;
use keyward_device::tpm::TpmSettings;
use keyward_device::{CredentialSource, DeviceSettings, Driver, WrapMethod};
use serde::Deserialize;
use toml::Spanned;

use super::DeviceConfig;
use super::source::{ConfigError, Source};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeviceTable {
    pkcs11: Option<Spanned<String>>,
    module: Option<Spanned<PathBuf>>,
    pin_file: Option<Spanned<PathBuf>>,
    pin_credential: Option<Spanned<String>>,
    sessions: Option<Spanned<u32>>,
    wrapping: Option<Spanned<WrapMethod>>,
    token_picks_iv: Option<Spanned<bool>>,
    private_public_keys: Option<Spanned<bool>>,

    tpm: Option<Spanned<String>>,
    owner_password_file: Option<Spanned<PathBuf>>,
    owner_password_credential: Option<Spanned<String>>,
    parent_handle: Option<Spanned<u32>>,

    timeout_seconds: Option<Spanned<u32>>,
    security_standard: Option<SecurityStandard>,
}

/// Fails if the table has any of these keys, which belong to the other kind of device.
macro_rules! refuse_keys {
    ($table:expr, $source:expr, $prefix:expr, $kind:literal, $($key:ident),+) => {$(
        if let Some(value) = &$table.$key {
            return Err($source.error(value.span(), &format!("{}.{}", $prefix, stringify!($key)), concat!("does not apply to a ", $kind)));
        }
    )+};
}

impl DeviceTable {
    pub fn interpret(
        &self,
        source: &Source,
        name: &Spanned<String>,
    ) -> Result<DeviceConfig, ConfigError> {
        let prefix = format!("devices.{name}");
        source.check(&prefix, name, |name| file_name(name))?;
        let driver = match (&self.pkcs11, &self.tpm) {
            (Some(uri), None) => Driver::Pkcs11(self.token(source, &prefix, uri)?),
            (None, Some(tcti)) => Driver::Tpm(self.tpm(source, &prefix, tcti)?),
            _ => {
                return Err(source.error(
                    name.span(),
                    &prefix,
                    "needs exactly one of the keys pkcs11 and tpm",
                ));
            }
        };
        let seconds =
            source.number(&format!("{prefix}.timeout_seconds"), &self.timeout_seconds, 1..=120)?;
        let timeout = seconds
            .map_or(DeviceSettings::DEFAULT_TIMEOUT, |seconds| Duration::from_secs(seconds.into()));
        Ok(DeviceConfig {
            settings: DeviceSettings { driver, timeout },
            security_standard: self.security_standard,
        })
    }

    fn token(
        &self,
        source: &Source,
        prefix: &str,
        uri: &Spanned<String>,
    ) -> Result<Pkcs11Settings, ConfigError> {
        refuse_keys!(
            self,
            source,
            prefix,
            "PKCS#11 token",
            owner_password_file,
            owner_password_credential,
            parent_handle
        );
        let pin =
            credential(source, &format!("{prefix}.pin"), &self.pin_file, &self.pin_credential)?;
        let module = self.module.as_ref().map(|path| source.resolve(path.get_ref()));
        let defaults = source.check(&format!("{prefix}.pkcs11"), uri, |uri| {
            Pkcs11Settings::new(uri.parse()?, module, pin).map_err(String::from)
        })?;
        let is_set =
            |flag: &Option<Spanned<bool>>| flag.as_ref().is_some_and(|flag| *flag.get_ref());
        Ok(Pkcs11Settings {
            sessions: source
                .number(&format!("{prefix}.sessions"), &self.sessions, 1..=64)?
                .map_or(defaults.sessions, |count| count as usize),
            wrapping: source.optional(&format!("{prefix}.wrapping"), &self.wrapping, |method| {
                match method {
                    WrapMethod::TpmHmac => Err("does not apply to a PKCS#11 token"),
                    method => Ok(*method),
                }
            })?,
            token_picks_iv: is_set(&self.token_picks_iv),
            private_public_keys: is_set(&self.private_public_keys),
            ..defaults
        })
    }

    fn tpm(
        &self,
        source: &Source,
        prefix: &str,
        tcti: &Spanned<String>,
    ) -> Result<TpmSettings, ConfigError> {
        refuse_keys!(
            self,
            source,
            prefix,
            "TPM",
            module,
            pin_file,
            pin_credential,
            sessions,
            wrapping,
            token_picks_iv,
            private_public_keys
        );
        let owner_password = credential(
            source,
            &format!("{prefix}.owner_password"),
            &self.owner_password_file,
            &self.owner_password_credential,
        )?;
        let parent_handle =
            source.optional(&format!("{prefix}.parent_handle"), &self.parent_handle, |handle| {
                match handle {
                    _ if owner_password.is_some() => {
                        Err("needs no owner password; give one or the other")
                    }
                    0x8100_0000..=0x81ff_ffff => Ok(*handle),
                    _ => Err("must be a persistent handle, such as 0x81000001"),
                }
            })?;
        Ok(TpmSettings {
            owner_password,
            parent_handle,
            ..source.check(&format!("{prefix}.tpm"), tcti, |tcti| TpmSettings::new(tcti))?
        })
    }
}

/// The keys `STEM_file` and `STEM_credential`, of which at most one may be set.
pub fn credential(
    source: &Source,
    stem: &str,
    file: &Option<Spanned<PathBuf>>,
    name: &Option<Spanned<String>>,
) -> Result<Option<CredentialSource>, ConfigError> {
    let systemd = source.optional(&format!("{stem}_credential"), name, |name| match file {
        Some(_) => Err("cannot be combined with a file"),
        None => file_name(name).map(CredentialSource::Systemd),
    })?;
    Ok(systemd.or_else(|| {
        file.as_ref().map(|path| CredentialSource::File(source.resolve(path.get_ref())))
    }))
}

pub fn file_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_plain && (1..=64).contains(&name.len()) && !name.starts_with('.') {
        return Ok(name.to_owned());
    }
    Err("the name must be 1 to 64 letters, digits, dashes, underscores and dots")
}
