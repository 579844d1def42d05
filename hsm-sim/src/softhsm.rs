use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::session::UserType;
use cryptoki::types::AuthPin;

use crate::{Error, StateDir, io_error};

const TOKEN_LABEL: &str = "keyward-sim";
const MODULE_LOCATIONS: [&str; 4] = [
    "/usr/lib/softhsm/libsofthsm2.so",
    "/usr/lib64/pkcs11/libsofthsm2.so",
    "/usr/lib/pkcs11/libsofthsm2.so",
    "/usr/local/lib/softhsm/libsofthsm2.so",
];

/// One SoftHSM token with a random PIN, alone in its directory.
///
/// SoftHSM finds its tokens through the environment, so a process can use one of these at a time.
pub struct SoftHsm {
    dir: StateDir,
    module: PathBuf,
}

impl SoftHsm {
    /// The variable that points SoftHSM at the token. Child processes inherit it.
    pub const CONFIG_VARIABLE: &str = "SOFTHSM2_CONF";

    /// Opens the token in `dir`, making it on first use. The token outlives this value.
    ///
    /// # Safety
    /// This sets an environment variable: no other thread may be using the environment.
    #[allow(unsafe_code)]
    pub unsafe fn open(dir: &Path) -> Result<Self, Error> {
        // SAFETY: the caller gives the same guarantee.
        unsafe { Self::activate(StateDir::kept(dir)?) }
    }

    /// Makes a token that is deleted when this value is dropped.
    ///
    /// # Safety
    /// As for [`SoftHsm::open`].
    #[allow(unsafe_code)]
    pub unsafe fn temporary() -> Result<Self, Error> {
        // SAFETY: the caller gives the same guarantee.
        unsafe { Self::activate(StateDir::temporary()?) }
    }

    /// Whether a token has been made in `dir`.
    pub fn is_in(dir: &Path) -> bool {
        dir.join("tokens").exists()
    }

    /// The token's RFC 7512 URI, with its module and without its PIN.
    pub fn uri(&self) -> String {
        format!("pkcs11:token={TOKEN_LABEL}?module-path={}", self.module.display())
    }

    pub fn module(&self) -> &Path {
        &self.module
    }

    pub fn pin_file(&self) -> PathBuf {
        self.dir.path.join("pin")
    }

    #[allow(unsafe_code)]
    unsafe fn activate(dir: StateDir) -> Result<Self, Error> {
        let module = MODULE_LOCATIONS.iter().map(PathBuf::from).find(|path| path.exists());
        let token = Self { dir, module: module.ok_or(Error::NotInstalled("softhsm2"))? };
        let config = token.write_config()?;
        // SAFETY: the caller guarantees that no other thread uses the environment.
        unsafe { std::env::set_var(Self::CONFIG_VARIABLE, config) };
        if !token.pin_file().exists() {
            token.provision()?;
        }
        Ok(token)
    }

    fn tokens(&self) -> PathBuf {
        self.dir.path.join("tokens")
    }

    /// Written at every start, so that the directory can be moved or copied.
    fn write_config(&self) -> Result<PathBuf, Error> {
        let tokens = self.tokens();
        let Some(tokens) = tokens.to_str().filter(|path| !path.contains(['#', '=', '\n', '\r']))
        else {
            let reason = format!(
                "its configuration cannot name {tokens:?}; choose a path without '#', '=' or line breaks"
            );
            return Err(Error::SoftHsm(reason));
        };
        let path = self.dir.path.join("softhsm2.conf");
        let text = format!(
            "directories.tokendir = {tokens}\nobjectstore.backend = file\nlog.level = ERROR\n"
        );
        fs::write(&path, text).map_err(io_error(&path))?;
        Ok(path)
    }

    /// The PIN file gets its name last. Only a token whose making was cut short is ever wiped.
    fn provision(&self) -> Result<(), Error> {
        let (tokens, unfinished) = (self.tokens(), self.dir.path.join("pin.unfinished"));
        if tokens.exists() {
            if !unfinished.exists() {
                let reason = format!(
                    "{} holds a token, but {} is missing",
                    tokens.display(),
                    self.pin_file().display()
                );
                return Err(Error::SoftHsm(reason));
            }
            fs::remove_dir_all(&tokens).map_err(io_error(&tokens))?;
        }
        let pin = random_pin()?;
        fs::File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&unfinished)
            .and_then(|mut file| file.write_all(pin.as_bytes()).and_then(|()| file.sync_all()))
            .map_err(io_error(&unfinished))?;
        fs::create_dir(&tokens).map_err(io_error(&tokens))?;
        initialize_token(&self.module, &random_pin()?.into(), &pin.into()).map_err(|cause| {
            Error::SoftHsm(format!("cannot make a token in {}: {cause}", tokens.display()))
        })?;
        fs::rename(&unfinished, self.pin_file()).map_err(io_error(&unfinished))
    }
}

/// Uses the module itself, because `softhsm2-util` would put the PIN on a command line.
fn initialize_token(
    module: &Path,
    officer_pin: &AuthPin,
    pin: &AuthPin,
) -> Result<(), Box<dyn std::error::Error>> {
    let library = Pkcs11::new(module)?;
    library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
    let slot = *library.get_all_slots()?.first().ok_or("the module has no slot")?;
    library.init_token(slot, officer_pin, TOKEN_LABEL)?;
    let session = library.open_rw_session(slot)?;
    session.login(UserType::So, Some(officer_pin))?;
    session.init_pin(pin)?;
    session.close()?;
    Ok(library.finalize()?)
}

fn random_pin() -> Result<String, Error> {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes)
        .map_err(|_| Error::SoftHsm("no random source for a PIN".into()))?;
    Ok(hex::encode(bytes))
}
