//! A vendor's library. PKCS#11 allows it one context in a process, however many devices use it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::failure::describe;
use crate::DeviceError;

/// A restart disturbs the module's other tokens, so an absent one must not cause a stream of them.
const RESTART_INTERVAL: Duration = Duration::from_secs(2);
/// New calls queue behind a restart, so it must not wait for one that hangs.
const RESTART_PATIENCE: Duration = Duration::from_secs(2);
/// After a restart has waited in vain, the next ones do not wait for this long.
const IMPATIENCE: Duration = Duration::from_secs(30);

/// Global because the libraries' own state is. Each entry counts its devices.
static LIBRARIES: Mutex<BTreeMap<PathBuf, (usize, Arc<Library>)>> = Mutex::new(BTreeMap::new());

/// One device's share of a library. The last to be dropped finalizes it.
pub struct Module(Arc<Library>);

#[derive(Default)]
struct Library {
    path: PathBuf,
    /// Every call holds this for reading, so that a restart waits for them all.
    state: RwLock<State>,
    epoch: Arc<AtomicU64>,
    restart_tried_at: Mutex<Option<Instant>>,
    waited_in_vain_at: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct State {
    context: Option<Pkcs11>,
    initialized: bool,
}

/// Keeps the library initialized while it lives.
pub struct ModuleUse<'a> {
    pub context: Pkcs11,
    library: &'a Library,
    _state: RwLockReadGuard<'a, State>,
}

/// Tells whether handles from one initialization still mean anything.
pub struct Epoch {
    number: u64,
    current: Arc<AtomicU64>,
}

impl Module {
    pub fn at(path: &Path) -> Self {
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let mut libraries = LIBRARIES.lock();
        let (users, library) = libraries
            .entry(path.clone())
            .or_insert_with(|| (0, Arc::new(Library { path, ..Library::default() })));
        *users += 1;
        Self(library.clone())
    }

    pub fn enter(&self) -> Result<ModuleUse<'_>, DeviceError> {
        loop {
            let state = self.0.state.read();
            if let Some(context) = state.context.clone().filter(|_| state.initialized) {
                return Ok(ModuleUse { context, library: &self.0, _state: state });
            }
            drop(state);
            self.0.initialize()?;
        }
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        let mut libraries = LIBRARIES.lock();
        if let Some((users, library)) = libraries.get_mut(&self.0.path) {
            *users -= 1;
            if *users == 0 {
                // It stays loaded: unloading runs vendor code that is known to crash.
                library.finalize(&mut library.state.write());
            }
        }
    }
}

impl ModuleUse<'_> {
    pub fn epoch(&self) -> Epoch {
        Epoch {
            number: self.library.epoch.load(Ordering::SeqCst),
            current: self.library.epoch.clone(),
        }
    }

    pub fn restart_unless_recent(self) -> bool {
        let tried_at = *self.library.restart_tried_at.lock();
        tried_at.is_none_or(|time| time.elapsed() >= RESTART_INTERVAL) && self.restart()
    }

    /// Waits for all calls and finalizes; the next use initializes. False if a call takes too long.
    pub fn restart(self) -> bool {
        let (library, epoch) = (self.library, self.epoch());
        drop(self);
        library.restart(&epoch)
    }
}

impl Epoch {
    pub fn is_current(&self) -> bool {
        self.current.load(Ordering::SeqCst) == self.number
    }
}

impl Library {
    fn restart(&self, epoch: &Epoch) -> bool {
        let waits = self.waited_in_vain_at.lock().is_none_or(|time| time.elapsed() >= IMPATIENCE);
        let mut state =
            if waits { self.state.try_write_for(RESTART_PATIENCE) } else { self.state.try_write() };
        if waits && state.is_none() {
            *self.waited_in_vain_at.lock() = Some(Instant::now());
        }
        if epoch.is_current() {
            state.iter_mut().for_each(|state| self.finalize(state));
            *self.restart_tried_at.lock() = Some(Instant::now());
        }
        !epoch.is_current()
    }

    /// The caller looks again whether it has happened.
    fn initialize(&self) -> Result<(), DeviceError> {
        // Another thread may have got there first, and be in a call that hangs.
        let state = self.state.try_write_for(RESTART_PATIENCE);
        let Some(mut state) = state.filter(|state| !state.initialized) else { return Ok(()) };
        let failed = |error: Error| {
            DeviceError::Unavailable(format!(
                "cannot start the module {}: {}",
                self.path.display(),
                describe(&error)
            ))
        };
        let context =
            state.context.clone().map_or_else(|| Pkcs11::new(&self.path), Ok).map_err(failed)?;
        match state
            .context
            .insert(context)
            .initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))
        {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {
                state.initialized = true
            }
            Err(error) => return Err(failed(error)),
        }
        Ok(())
    }

    fn finalize(&self, state: &mut State) {
        self.epoch.fetch_add(1, Ordering::SeqCst);
        if let Some(context) = state.context.clone().filter(|_| state.initialized)
            && let Err(error) = context.finalize()
        {
            tracing::debug!(cause = describe(&error), "the module did not finalize");
        }
        state.initialized = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_gives_way_to_a_call_that_hangs() {
        let library = Library::default();
        let epoch = Epoch { number: 0, current: library.epoch.clone() };
        let hanging_call = library.state.read();
        assert!(!library.restart(&epoch));
        assert!(epoch.is_current() && library.state.try_read().is_some());
        let waited_at = *library.waited_in_vain_at.lock();
        assert!(waited_at.is_some() && !library.restart(&epoch));
        assert_eq!(*library.waited_in_vain_at.lock(), waited_at);
        drop(hanging_call);
        assert!(library.restart(&epoch) && !epoch.is_current());
    }
}
