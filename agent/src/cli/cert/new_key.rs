//! Makes the key of a workload or a host, and takes it back if it gets no certificate.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use keyward_base::files;
use keyward_base::sigv4::ENCODED;
use keyward_client::enrollment::{CERTIFICATE, CHAIN, FILE_KEY, KeyPlace, RECORD, TPM_KEY};
use keyward_device::pkcs11::Pkcs11Settings;
use keyward_device::tpm::workload::TpmKey;
use keyward_device::workload::{FileKey, WorkloadKey};
use keyward_device::{CredentialSource, Device, Driver, KeyId};
use keyward_pki::algorithm::KeyAlgorithm;
use keyward_pki::public_key::PublicKey;
use percent_encoding::utf8_percent_encode;

use crate::cli::input;
use crate::cli::output::warn;

const DEVICE_STATE: &str = ".keyward-device";

#[derive(clap::Args)]
pub struct KeyOptions {
    /// Make the key in this token, such as pkcs11:token=web?module-path=/usr/lib/module.so
    #[arg(long, value_name = "URI")]
    token: Option<String>,
    /// The file with the token's PIN, unless the URI has a pin-source
    #[arg(long, value_name = "FILE", requires = "token")]
    pin_file: Option<PathBuf>,
    /// Make the key in this TPM: a device, a Unix socket or a TCTI
    #[arg(long, value_name = "DEVICE", num_args = 0..=1, default_missing_value = "/dev/tpmrm0")]
    tpm: Option<String>,
    /// The kind of key, such as RSA_2048
    #[arg(
        long,
        default_value = "EC_prime256v1",
        value_parser = |text: &str| input::one_of(KeyAlgorithm::ALL, text),
    )]
    key_algorithm: KeyAlgorithm,
}

/// A key that is planned, or has been made.
pub struct NewKey {
    pub place: KeyPlace,
    dir: PathBuf,
    id: KeyId,
    algorithm: KeyAlgorithm,
    token: Option<Pkcs11Settings>,
    device: Option<Device>,
}

impl KeyOptions {
    /// With neither a token nor a TPM, it is a file.
    pub fn plan(&self, dir: &Path) -> anyhow::Result<NewKey> {
        let id = KeyId::random();
        let token =
            self.token.as_deref().map(|uri| token_settings(uri, self.pin_file.as_deref(), id));
        let (token, uri) = token.transpose()?.unzip();
        // Renewals run from another directory.
        let absolute = |name: &String| match Path::new(name).exists() {
            true => std::path::absolute(name).map(|path| path.display().to_string()),
            false => Ok(name.clone()),
        };
        let tpm = self.tpm.as_ref().map(absolute).transpose()?;
        let place = uri.map(KeyPlace::Token).or(tpm.map(KeyPlace::Tpm)).unwrap_or(KeyPlace::File);
        Ok(NewKey {
            place,
            dir: dir.to_owned(),
            id,
            algorithm: self.key_algorithm,
            token,
            device: None,
        })
    }
}

impl NewKey {
    /// A file of an earlier enrolment, or somebody's key, that must not be replaced.
    pub fn obstacle(&self) -> Option<PathBuf> {
        let own = if matches!(self.place, KeyPlace::File) { FILE_KEY } else { TPM_KEY };
        [RECORD, CERTIFICATE, CHAIN, TPM_KEY, own]
            .iter()
            .map(|name| self.dir.join(name))
            .find(|path| path.exists())
    }

    /// The directory must be locked.
    pub async fn make(&mut self) -> anyhow::Result<PublicKey> {
        if let Some(settings) = self.token.take() {
            let device = Device::start(
                "token",
                &Driver::Pkcs11(settings).into(),
                &self.dir.join(DEVICE_STATE),
            )?;
            return Ok(self
                .device
                .insert(device)
                .generate_signing_key(self.id, self.algorithm)
                .await?
                .public_key);
        }
        let (name, access) = (self.place.name(&self.dir), self.place.access());
        let pem = match self.place {
            KeyPlace::File => FileKey::generate(self.algorithm)?,
            // Whoever has both this file and the TPM can use the key.
            _ => TpmKey::generate(self.algorithm, &access)?.into(),
        };
        files::write_atomically(name.as_ref(), pem.as_bytes(), files::PRIVATE_FILE)
            .with_context(|| format!("cannot write {name}"))?;
        WorkloadKey::named(&name, &access)?
            .public_key(&access)?
            .context("the key file has no public key")
    }

    /// For one that has been made. A key without a certificate would be in the way of the next try.
    pub async fn finish(self, is_kept: bool) {
        let name = self.place.name(&self.dir);
        let removed = match &self.device {
            _ if is_kept => Ok(()),
            Some(device) => device.destroy(self.id).await.map_err(anyhow::Error::from),
            None => std::fs::remove_file(&name).map_err(Into::into),
        };
        if let Some(device) = self.device {
            device.close().await;
            // The token worked, so there is no rejected PIN in it to remember.
            let _ = std::fs::remove_dir_all(self.dir.join(DEVICE_STATE));
        }
        removed
            .unwrap_or_else(|error| warn(&format!("the new key {name} was left behind: {error}")));
    }
}

/// The settings that reach the token, and the URI that will name the key `id` in it.
fn token_settings(
    uri: &str,
    pin_file: Option<&Path>,
    id: KeyId,
) -> anyhow::Result<(Pkcs11Settings, String)> {
    let pin_file = pin_file.map(std::path::absolute).transpose()?;
    let settings = uri.parse().and_then(|uri| {
        Pkcs11Settings::new(uri, None, pin_file.clone().map(CredentialSource::File))
            .map_err(String::from)
    });
    let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
    let pin_source = pin_file.map(|file| {
        format!("pin-source={}", utf8_percent_encode(&file.to_string_lossy(), ENCODED))
            .replace("%2F", "/")
    });
    let query = [Some(query.to_owned()).filter(|query| !query.is_empty()), pin_source]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join("&");
    let separator = if path.ends_with([':', ';']) { "" } else { ";" };
    Ok((
        settings.map_err(|cause| anyhow!("--token: {cause}"))?,
        format!("{path}{separator}object=keyward-{id};type=private?{query}"),
    ))
}
