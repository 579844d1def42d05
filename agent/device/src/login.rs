//! Where PINs and passwords come from, and the memory of those that a device has rejected.

use std::fs::File;
use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, io};

use aws_lc_rs::pbkdf2;
use keyward_base::finding::Finding;
use keyward_base::secret::SecretBytes;
use keyward_base::{files, random, text};
use parking_lot::Mutex;

use super::DeviceError;

const CREDENTIAL_STORE: &str = "/etc/credstore";
const MAX_CREDENTIAL_BYTES: usize = 1024;
const HASH_ROUNDS: NonZeroU32 = NonZeroU32::new(600_000).expect("not zero");

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CredentialSource {
    File(PathBuf),
    /// The name in the unit's `LoadCredential=` or `LoadCredentialEncrypted=`.
    Systemd(String),
}

impl CredentialSource {
    /// Outside a unit, a credential is looked for where systemd itself would look for it.
    pub fn path(&self) -> Result<PathBuf, DeviceError> {
        match (self, std::env::var_os("CREDENTIALS_DIRECTORY")) {
            (Self::File(path), _) => Ok(path.clone()),
            (Self::Systemd(name), Some(dir)) => Ok(Path::new(&dir).join(name)),
            (Self::Systemd(name), None) => match Path::new(CREDENTIAL_STORE).join(name) {
                path if path.exists() => Ok(path),
                _ => Err(DeviceError::Locked(format!(
                    "the credential {name:?} needs LoadCredential= in the unit; \
                     CREDENTIALS_DIRECTORY is not set, and this user finds no \
                     {CREDENTIAL_STORE}/{name}"
                ))),
            },
        }
    }

    /// Everything that can be told about it without sending it.
    pub fn examine(&self, state_dir: &Path) -> Finding {
        let rejected = RejectedPins::new(state_dir);
        if let Err(error) = rejected.check_marks() {
            return Finding::fault(error, "unless a login is under way right now, do as it says");
        }
        let usable = self.read().and_then(|pin| rejected.check(&pin)).and_then(|()| self.path());
        match usable.map(|path| (path.metadata().map_or(0, |file| file.mode()), path)) {
            Ok((mode, path)) if mode & 0o007 != 0 => Finding::warning(
                format!("every user can read {}", path.display()),
                "run chmod 600 on it, and change the PIN",
            ),
            Ok(_) => Finding::ok(
                "the PIN or password can be read, and has not been rejected; it was not tried",
            ),
            Err(error) if self.path().is_err() => Finding::warning(
                error,
                "unless the unit loads it from elsewhere, put it there with mode 0600",
            ),
            Err(error) => Finding::fault(
                error,
                "put the right one in that file, on one line, for the agent's user only",
            ),
        }
    }

    /// Read at each login, so that a corrected file takes effect without a restart.
    pub fn read(&self) -> Result<SecretBytes, DeviceError> {
        let path = self.path()?;
        let unusable = |cause: &dyn std::fmt::Display| {
            DeviceError::Locked(format!("cannot use the credential in {}: {cause}", path.display()))
        };
        let content =
            File::open(&path).and_then(|file| files::read_bounded(file, MAX_CREDENTIAL_BYTES));
        let content = SecretBytes::from(content.map_err(|cause| unusable(&cause))?);
        // What an editor adds is removed, and what is doubtful is refused: a guess would spend a try.
        let text = zeroize::Zeroizing::new(
            text::decode(content.expose())
                .ok_or_else(|| unusable(&"it is not UTF-8 or UTF-16 text"))?
                .into_owned(),
        );
        match text.trim_end_matches(['\r', '\n']) {
            "" => Err(unusable(&"it is empty")),
            line if line.contains(char::is_control) => {
                Err(unusable(&"it has several lines or a control character"))
            }
            line if line.trim() != line => Err(unusable(&"it starts or ends with a space")),
            line => Ok(line.as_bytes().to_vec().into()),
        }
    }
}

/// Keeps a rejected PIN from being sent again, by this process or a later one.
///
/// The file holds one salted, slow hash on each line.
pub struct RejectedPins {
    path: PathBuf,
    /// There while a login's verdict is not on disk.
    mark: PathBuf,
    /// Takes its place for the second such login in a row, and stops any further one.
    last_mark: PathBuf,
    /// Spares the slow hash on each retry, and holds even if the file could not be written.
    in_memory: Mutex<Vec<SecretBytes>>,
    is_unsaved: AtomicBool,
}

impl RejectedPins {
    pub fn new(state_dir: &Path) -> Self {
        Self {
            path: state_dir.join("rejected-pins"),
            mark: state_dir.join("login-under-way"),
            last_mark: state_dir.join("login-under-way-again"),
            is_unsaved: false.into(),
            in_memory: Mutex::default(),
        }
    }

    /// Must pass before `pin` goes to the device.
    pub fn check(&self, pin: &SecretBytes) -> Result<(), DeviceError> {
        let mut in_memory = self.in_memory.lock();
        if !in_memory.contains(pin) {
            let unreadable = |cause| {
                DeviceError::Locked(format!("cannot read {}: {cause}", self.path.display()))
            };
            if !self.lines().map_err(unreadable)?.lines().any(|line| is_hash_of(line, pin)) {
                return Ok(());
            }
            in_memory.push(pin.clone());
        }
        Err(DeviceError::Locked(format!(
            "the device has rejected this PIN or password before, so it was not sent; {}",
            self.remedy()
        )))
    }

    /// Leaves a mark until the result is dropped, for a crash that comes before the verdict is recorded.
    ///
    /// Not every token tells whether such a login spent a try, so two in a row are the limit.
    pub fn begin_attempt(&self) -> Result<Attempt<'_>, DeviceError> {
        self.check_marks()?;
        let follows_crash = File::create_new(&self.mark)
            .is_err_and(|error| error.kind() == io::ErrorKind::AlreadyExists);
        if follows_crash {
            let _ = fs::rename(&self.mark, &self.last_mark);
        }
        Ok(Attempt { pins: self, follows_crash })
    }

    fn check_marks(&self) -> Result<(), DeviceError> {
        if self.last_mark.exists() {
            return Err(DeviceError::Locked(format!(
                "earlier logins ended with no verdict on record and may have spent tries, so no \
                 PIN was sent; check the PIN, then delete {}",
                self.last_mark.display()
            )));
        }
        Ok(())
    }

    /// Remembers `pin`, and returns the error to report.
    pub fn record(&self, pin: &SecretBytes, cause: &str) -> DeviceError {
        self.in_memory.lock().push(pin.clone());
        let (salt, mut hash) = (random::bytes::<16>(), [0; 32]);
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, HASH_ROUNDS, &salt, pin.expose(), &mut hash);
        let lines = self
            .lines()
            .map(|earlier| format!("{earlier}{} {}\n", hex::encode(salt), hex::encode(hash)));
        if let Err(error) = lines.and_then(|lines| {
            self.path.parent().map_or(Ok(()), |dir| files::create_dir(dir, files::PRIVATE_DIR))?;
            files::write_atomically(&self.path, lines.as_bytes(), files::PRIVATE_FILE)
        }) {
            self.is_unsaved.store(true, Ordering::SeqCst);
            tracing::error!(%error, path = ?self.path, "cannot record the rejected PIN; correct \
                it before restarting");
        }
        DeviceError::Locked(format!("{cause}, and it will not be sent again; {}", self.remedy()))
    }

    fn lines(&self) -> io::Result<String> {
        match fs::read_to_string(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
            result => result,
        }
    }

    fn remedy(&self) -> String {
        format!("correct it, or if it is right, delete {} and restart", self.path.display())
    }
}

pub struct Attempt<'a> {
    pins: &'a RejectedPins,
    pub follows_crash: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        // An empty file may still fit on a full disk, and stops the next process just as well.
        let is_unsaved = self.pins.is_unsaved.swap(false, Ordering::SeqCst);
        let RejectedPins { mark, last_mark, .. } = self.pins;
        let _ =
            if is_unsaved { File::create(last_mark).map(drop) } else { fs::remove_file(last_mark) };
        if !is_unsaved || last_mark.exists() {
            let _ = fs::remove_file(mark);
        }
    }
}

fn is_hash_of(line: &str, pin: &SecretBytes) -> bool {
    let Some((Ok(salt), Ok(hash))) =
        line.split_once(' ').map(|(salt, hash)| (hex::decode(salt), hex::decode(hash)))
    else {
        return false;
    };
    pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA256, HASH_ROUNDS, &salt, pin.expose(), &hash).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content: &[u8]) -> Result<SecretBytes, DeviceError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, content).unwrap();
        CredentialSource::File(file.path().into()).read()
    }

    #[test]
    fn what_editors_add_is_not_part_of_the_pin() {
        for content in [
            &b"12 4"[..],
            b"12 4\n",
            b"\xef\xbb\xbf12 4\r\n\r\n",
            b"\xff\xfe1\x002\0 \x004\0\r\0\n\0",
        ] {
            assert_eq!(read(content).unwrap().expose(), b"12 4");
        }
    }

    #[test]
    fn a_rejection_that_cannot_be_saved_still_stops_the_next_process() {
        let dir = tempfile::tempdir().unwrap();
        let pins = RejectedPins::new(dir.path());
        let attempt = pins.begin_attempt().unwrap();
        fs::create_dir(&pins.path).unwrap();
        pins.record(&b"1234".to_vec().into(), "rejected");
        drop(attempt);
        let refusal = RejectedPins::new(dir.path()).begin_attempt().err().unwrap();
        assert!(refusal.to_string().contains("no PIN was sent"), "{refusal}");

        fs::remove_file(refusal.to_string().rsplit(' ').next().unwrap()).unwrap();
        assert!(!RejectedPins::new(dir.path()).begin_attempt().unwrap().follows_crash);
    }

    #[test]
    fn a_doubtful_pin_is_refused_without_being_quoted() {
        for content in [&b"\n"[..], b"9876\n5555", b"9876 \n", b"9876\xe9"] {
            let message = read(content).unwrap_err().to_string();
            assert!(message.contains("cannot use") && !message.contains("9876"), "{message}");
        }
    }
}
