//! The commands, which docs/reliability.md lists, and what the module remembers.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{
    File, {self},
};
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cryptoki_sys::*;

pub struct State {
    pub sessions: BTreeSet<CK_SESSION_HANDLE>,
    /// The object handles that have been given out since the last invalidation.
    pub handles: BTreeSet<CK_OBJECT_HANDLE>,
    pub ivs_to_append: BTreeMap<CK_SESSION_HANDLE, [u8; 12]>,
    pub was_removed: bool,
}

impl State {
    pub const NEW: Self = Self {
        sessions: BTreeSet::new(),
        handles: BTreeSet::new(),
        ivs_to_append: BTreeMap::new(),
        was_removed: false,
    };
}

pub fn state() -> MutexGuard<'static, State> {
    static STATE: Mutex<State> = Mutex::new(State::NEW);
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn value(name: &str) -> Option<String> {
    Some(fs::read_to_string(path(name)?).ok()?.trim().to_owned())
}

pub fn number(name: &str) -> Option<CK_ULONG> {
    value(name)?.parse().ok()
}

pub fn is_on(name: &str) -> bool {
    value(name).is_some()
}

/// Adds a line to a file that tests read.
pub fn record(name: &str, line: &str) {
    let file =
        path(name).and_then(|path| File::options().create(true).append(true).open(path).ok());
    let _ = file.map(|mut file| file.write_all(format!("{line}\n").as_bytes()));
}

/// Carries out the commands that apply to every call.
pub fn enter(function: &str) -> CK_RV {
    if let Some(milliseconds) = number(&format!("delay-{function}")) {
        std::thread::sleep(Duration::from_millis(milliseconds as _));
    }
    hang_at(function);
    let (mut state, is_removed) = (state(), is_on("removed"));
    if take("invalidate-handles") {
        state.handles.clear();
    }
    if take("drop-sessions") || is_removed {
        for session in std::mem::take(&mut state.sessions) {
            let _ = unsafe { real!(C_CloseSession(session)) };
        }
    }
    state.was_removed |= is_removed;
    if is_removed || (state.was_removed && is_on("return-needs-initialize")) {
        CKR_DEVICE_REMOVED
    } else {
        CKR_OK
    }
}

pub fn hang_at(place: &str) {
    let command = format!("hang-{place}");
    if is_on(&command) {
        record("hung", place);
    }
    while is_on(&command) {
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A command that is carried out once.
fn take(name: &str) -> bool {
    path(name).is_some_and(|path| fs::remove_file(path).is_ok())
}

fn path(name: &str) -> Option<PathBuf> {
    Some(PathBuf::from(std::env::var_os("HSM_SIM_FAULTS")?).join(name))
}
