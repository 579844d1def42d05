//! The simulated device in a `dev` directory.

use std::path::Path;

use anyhow::{anyhow, bail};
use hsm_sim::{SoftHsm, Swtpm};
use keyward_device::pkcs11::Pkcs11Settings;
use keyward_device::tpm::TpmSettings;
use keyward_device::{CredentialSource, Driver};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    Softhsm,
    Swtpm,
}

impl Backend {
    /// The device's name in the agent, and its folder in the directory.
    pub fn name(self) -> &'static str {
        match self {
            Self::Softhsm => "softhsm",
            Self::Swtpm => "swtpm",
        }
    }
}

pub enum Simulator {
    Token(SoftHsm),
    Tpm(Swtpm),
}

impl Simulator {
    /// Call while the process has only one thread.
    pub fn start(dir: &Path, wanted: Option<Backend>) -> anyhow::Result<Self> {
        let existing =
            [Backend::Softhsm, Backend::Swtpm].into_iter().find(|backend| match backend {
                Backend::Softhsm => SoftHsm::is_in(&dir.join(backend.name())),
                Backend::Swtpm => Swtpm::is_in(&dir.join(backend.name())),
            });
        let backend = match (existing, wanted) {
            (Some(existing), Some(wanted)) if existing != wanted => {
                bail!(
                    "the keys of {} are in {}; use --backend {1}, or another --dir",
                    dir.display(),
                    existing.name()
                )
            }
            _ => existing.or(wanted).unwrap_or(Backend::Softhsm),
        };
        let state = dir.join(backend.name());
        Ok(match backend {
            // SAFETY: no other thread exists yet, so none reads the environment while it is set.
            #[allow(unsafe_code)]
            Backend::Softhsm => Self::Token(unsafe { SoftHsm::open(&state) }?),
            Backend::Swtpm => Self::Tpm(Swtpm::start(&state)?),
        })
    }

    pub fn backend(&self) -> Backend {
        match self {
            Self::Token(_) => Backend::Softhsm,
            Self::Tpm(_) => Backend::Swtpm,
        }
    }

    pub fn driver(&self) -> anyhow::Result<Driver> {
        let driver = match self {
            Self::Token(token) => {
                let uri = token.uri().parse().map_err(|cause: String| anyhow!(cause))?;
                Pkcs11Settings::new(uri, None, Some(CredentialSource::File(token.pin_file())))
                    .map(Driver::Pkcs11)
            }
            Self::Tpm(tpm) => TpmSettings::new(&tpm.tcti()).map(Driver::Tpm),
        };
        driver.map_err(|cause| anyhow!(cause))
    }
}
