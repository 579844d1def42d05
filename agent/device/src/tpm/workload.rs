//! A workload's key in a TPM: at a persistent handle, or in a TSS2 key file.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context as _, anyhow, bail};
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::{Hash, KeyAlgorithm};
use keyward_pki::pem;
use keyward_pki::public_key::{KeyKind, PublicKey};
use tss_esapi::Context;
use tss_esapi::constants::Tss2ResponseCodeKind as Code;
use tss_esapi::constants::tss::{
    TPM2_RH_ENDORSEMENT, TPM2_RH_NULL, TPM2_RH_OWNER, TPM2_RH_PLATFORM,
};
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::structures::{EccScheme, Public};

use super::failure::{Failure, code};
use super::key_file::KeyFile;
use super::{TpmSettings, connection, signing, socket, templates};
use crate::DeviceError;
use crate::workload::{Access, Prompt, plain_algorithm, resized_digest};

const PERSISTENT: std::ops::RangeInclusive<u32> = 0x8100_0000..=0x81ff_ffff;

pub enum TpmKey {
    Handle(u32),
    File(Box<KeyFile>),
}

/// Dropping it flushes what it has loaded.
pub(super) struct Open {
    pub context: Context,
}

impl TpmKey {
    pub fn at_handle(hex: &str) -> anyhow::Result<Self> {
        let handle = u32::from_str_radix(hex.to_ascii_lowercase().trim_start_matches("0x"), 16)
            .ok()
            .filter(|handle| PERSISTENT.contains(handle));
        handle
            .map(Self::Handle)
            .context("a handle is a persistent one in hexadecimal, such as handle:0x81000002")
    }

    /// `None` if the file holds some other kind of key.
    pub fn from_file(content: &[u8]) -> Option<anyhow::Result<Self>> {
        pem::mentions(content, "BEGIN TSS2 PRIVATE KEY")
            .then(|| KeyFile::parse(content).map(|file| Self::File(file.into())))
    }

    /// Makes a key that cannot leave the TPM, and returns its key file.
    pub fn generate(algorithm: KeyAlgorithm, access: &Access) -> anyhow::Result<String> {
        let mut tpm = Open::connect(access)?;
        let (parent, template) = (tpm.parent(TPM2_RH_OWNER)?, templates::signing_key(algorithm)?);
        let created = tpm.context.execute_with_nullauth_session(|context| {
            context.create(parent, template, None, None, None, None)
        });
        let created = created.map_err(|error| {
            DeviceError::from(super::failure::of_algorithm(error, &format!("{algorithm} keys")))
        })?;
        KeyFile {
            has_password: false,
            parent: TPM2_RH_OWNER,
            public: created.out_public,
            private: created.out_private,
        }
        .to_pem()
    }

    pub fn public_key(&self, access: &Access) -> anyhow::Result<PublicKey> {
        let public = match self {
            Self::File(file) => file.public.clone(),
            Self::Handle(_) => Open::connect(access)?.load(self)?.1,
        };
        Ok(templates::public_key(&public).map_err(DeviceError::from)?)
    }

    pub fn sign(&self, hash: Hash, message: &[u8], access: &Access) -> anyhow::Result<Vec<u8>> {
        let none = SecretBytes::from(Vec::new());
        let given = match (self, &access.tpm_password) {
            (Self::File(file), Some(password)) if !file.has_password && *password != none => {
                bail!("a password was given, but the key file says that the key has none")
            }
            (Self::File(file), _) if !file.has_password => Some(&none),
            (_, given) => given.as_ref(),
        };
        let mut tpm = Open::connect(access)?;
        let (key, public) = tpm.load(self)?;
        let public_key = templates::public_key(&public).map_err(DeviceError::from)?;
        let (declared, digest) = match (public_key.kind(), fixed_hash(&public)) {
            (KeyKind::Ec(curve), Some(fixed)) => {
                (fixed, resized_digest(hash.digest(message).as_ref(), curve, fixed.digest_bytes()))
            }
            _ => (hash, hash.digest(message).as_ref().to_vec()),
        };
        let prompt = Prompt {
            what: "the password of the TPM key",
            given,
            lockable: Some(&public_key.to_der()),
        };
        access.passwords.unlock(prompt, |password| {
            tpm.context.tr_set_auth(key.into(), password.expose().try_into()?)?;
            let algorithm = plain_algorithm(public_key.kind(), declared);
            match tpm.context.execute_with_nullauth_session(|context| {
                signing::sign(context, key, algorithm, &digest)
            }) {
                Err(error) if matches!(code(error), Some(Code::AuthFail | Code::BadAuth)) => {
                    Ok(None)
                }
                Err(error) if code(error) == Some(Code::Key) => {
                    bail!("the TPM key is not one for signing")
                }
                outcome => {
                    Ok(Some(signing::encoded(outcome, algorithm).map_err(DeviceError::from)?))
                }
            }
        })
    }
}

impl Open {
    pub fn connect(access: &Access) -> anyhow::Result<Self> {
        let default = if Path::new("/dev/tpmrm0").exists() || !Path::new("/dev/tpm0").exists() {
            "/dev/tpmrm0"
        } else {
            "/dev/tpm0"
        };
        let name = access.tpm.as_deref().unwrap_or(default);
        let is_socket = std::fs::metadata(name).is_ok_and(|file| file.file_type().is_socket());
        let relay = is_socket
            .then(|| socket::device_for(Path::new(name)))
            .transpose()
            .with_context(|| format!("cannot reach the TPM at {name}"))?;
        let settings =
            TpmSettings::new(relay.as_ref().and_then(|relay| relay.to_str()).unwrap_or(name))
                .map_err(|cause| anyhow!("the TPM: {cause}"))?;
        Ok(Self { context: connection::connect(&settings).map_err(DeviceError::from)? })
    }

    pub fn load(&mut self, key: &TpmKey) -> anyhow::Result<(KeyHandle, Public)> {
        match key {
            TpmKey::Handle(handle) => {
                let key = connection::persistent_key(&mut self.context, *handle)
                    .map_err(DeviceError::from)?;
                Ok((key, self.context.read_public(key).map_err(explain)?.0))
            }
            TpmKey::File(file) => {
                let parent = self.parent(file.parent)?;
                let key = self.context.execute_with_nullauth_session(|context| {
                    context.load(parent, file.private.clone(), file.public.clone())
                });
                Ok((key.map_err(explain)?, file.public.clone()))
            }
        }
    }

    fn parent(&mut self, handle: u32) -> anyhow::Result<KeyHandle> {
        let hierarchy = match handle {
            TPM2_RH_OWNER => Hierarchy::Owner,
            TPM2_RH_ENDORSEMENT => Hierarchy::Endorsement,
            TPM2_RH_PLATFORM => Hierarchy::Platform,
            TPM2_RH_NULL => Hierarchy::Null,
            _ if PERSISTENT.contains(&handle) => {
                return Ok(connection::persistent_key(&mut self.context, handle)
                    .map_err(DeviceError::from)?);
            }
            _ => bail!(
                "the key's parent, {handle:#x}, is neither a hierarchy nor a persistent handle"
            ),
        };
        let template = templates::parent_template()?;
        Ok(self
            .context
            .execute_with_nullauth_session(|context| {
                context.create_primary(hierarchy, template, None, None, None, None)
            })
            .map_err(explain)?
            .key_handle)
    }
}

pub(super) fn explain(error: tss_esapi::Error) -> anyhow::Error {
    match code(error) {
        Some(Code::Integrity) => {
            anyhow!("the key was made by another TPM, or this one has been cleared")
        }
        Some(Code::AuthFail | Code::BadAuth) => {
            anyhow!("the key's parent or hierarchy has a password, which is not supported")
        }
        _ => DeviceError::from(Failure::from(error)).into(),
    }
}

/// The hash that an EC key was tied to when it was made.
fn fixed_hash(public: &Public) -> Option<Hash> {
    let Public::Ecc { parameters, .. } = public else { return None };
    let EccScheme::EcDsa(scheme) = parameters.ecc_scheme() else { return None };
    [Hash::Sha256, Hash::Sha384, Hash::Sha512]
        .into_iter()
        .find(|hash| signing::hash_algorithm(*hash) == scheme.hashing_algorithm())
}
