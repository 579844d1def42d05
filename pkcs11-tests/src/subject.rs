//! The device under test, and the keys that the suite has made in it.

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use cryptoki::context::Pkcs11;
use cryptoki::object::{Attribute, ObjectHandle};
use cryptoki::session::Session;
use hsm_sim::{SoftHsm, Swtpm};
use keyward_device::pkcs11::Pkcs11Settings;
use keyward_device::tpm::TpmSettings;
use keyward_device::{CredentialSource, Device, Driver, KeyId};
use keyward_pki::algorithm::Hash;

use crate::{Arguments, Simulator};

pub struct Subject {
    pub device: Device,
    pub driver: Driver,
    /// Only a simulated TPM can be reset.
    pub swtpm: Option<Swtpm>,
    made: Vec<KeyId>,
    state_dir: PathBuf,
    _softhsm: Option<SoftHsm>,
    _scratch: tempfile::TempDir,
}

impl Subject {
    /// Call while the process has only one thread.
    #[allow(unsafe_code)]
    pub fn open(arguments: &Arguments) -> anyhow::Result<Self> {
        // SAFETY, for both: no other thread exists yet, so none reads the environment.
        unsafe {
            std::env::set_var("TSS2_LOG", std::env::var_os("TSS2_LOG").unwrap_or("all+none".into()))
        };
        let softhsm = matches!(arguments.simulator, Some(Simulator::Softhsm))
            .then(|| unsafe { SoftHsm::temporary() })
            .transpose()?;
        let swtpm = matches!(arguments.simulator, Some(Simulator::Swtpm))
            .then(Swtpm::temporary)
            .transpose()?;

        let pin = softhsm
            .as_ref()
            .map(SoftHsm::pin_file)
            .or(arguments.pin_file.clone())
            .map(CredentialSource::File);
        let driver = match swtpm.as_ref().map(Swtpm::tcti).or(arguments.tpm.clone()) {
            Some(tcti) => Driver::Tpm(TpmSettings {
                owner_password: pin,
                ..TpmSettings::new(&tcti).map_err(|cause| anyhow!(cause))?
            }),
            None => {
                let uri = softhsm
                    .as_ref()
                    .map(SoftHsm::uri)
                    .or(arguments.uri.clone())
                    .context("no device is named")?;
                Driver::Pkcs11(Pkcs11Settings {
                    wrapping: arguments.wrapping,
                    token_picks_iv: arguments.token_picks_iv,
                    private_public_keys: arguments.private_public_keys,
                    ..Pkcs11Settings::new(
                        uri.parse().map_err(|cause: String| anyhow!(cause))?,
                        None,
                        pin,
                    )
                    .map_err(|cause| anyhow!(cause))?
                })
            }
        };
        let scratch = tempfile::tempdir()?;
        let state_dir = match (&arguments.state_dir, arguments.simulator) {
            (Some(dir), _) => dir.clone(),
            (None, Some(_)) => scratch.path().to_owned(),
            (None, None) => std::env::home_dir()
                .context("there is no home directory; give --state-dir")?
                .join(".local/state/keyward-pkcs11-tests")
                .join(folder_name(arguments)),
        };
        let device = Device::start("subject", &driver.clone().into(), &state_dir)?;
        Ok(Self {
            device,
            driver,
            swtpm,
            made: Vec::new(),
            state_dir,
            _softhsm: softhsm,
            _scratch: scratch,
        })
    }

    /// Every key must be made under an id from here, so that it is destroyed at the end.
    pub fn new_id(&mut self) -> KeyId {
        let id = KeyId::random();
        self.made.push(id);
        id
    }

    /// Lets go of the device and connects anew, as a restarted agent would.
    pub async fn restart(&mut self) -> anyhow::Result<()> {
        self.device.close().await;
        self.device = Device::start("subject", &self.driver.clone().into(), &self.state_dir)?;
        Ok(())
    }

    /// A session that bypasses the agent's code. It shares the process's login, and sends no PIN.
    pub async fn raw_session(&self, settings: &Pkcs11Settings) -> anyhow::Result<Session> {
        self.device.health().await?;
        let context = Pkcs11::new(&settings.module)?;
        let (slot, _) = settings.uri.find_token(&context).map_err(|cause| anyhow!(cause))?;
        Ok(context.open_rw_session(slot)?)
    }

    pub async fn clean_up(&mut self) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        for id in &self.made {
            outcome = outcome.and(
                self.destroy(*id)
                    .await
                    .with_context(|| format!("the key labelled keyward-{id} remains")),
            );
        }
        self.device.close().await;
        outcome
    }

    pub async fn destroy(&self, id: KeyId) -> anyhow::Result<()> {
        self.device.destroy(id).await?;
        if let Driver::Pkcs11(settings) = &self.driver {
            ensure!(
                objects(&self.raw_session(settings).await?, id)?.is_empty(),
                "the token still has it"
            );
        }
        Ok(())
    }
}

/// Each device has a folder of its own, since its identity is pinned there.
fn folder_name(arguments: &Arguments) -> String {
    let device: String = arguments.uri.iter().chain(&arguments.tpm).cloned().collect();
    hex::encode(&Hash::Sha256.digest(device.as_bytes()).as_ref()[..8])
}

pub fn objects(session: &Session, id: KeyId) -> anyhow::Result<Vec<ObjectHandle>> {
    Ok(session.find_objects(&[Attribute::Id(id.as_bytes().to_vec())])?)
}
