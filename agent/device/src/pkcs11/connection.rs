//! One login to one token, with its pool of sessions and the handles found through it.

use std::collections::HashMap;
use std::time::Duration;

use cryptoki::context::Pkcs11;
use cryptoki::error::{Error, RvError};
use cryptoki::object::ObjectHandle;
use cryptoki::session::{Session, SessionState, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use cryptoki::types::RawAuthPin;
use parking_lot::{Condvar, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::failure::{Failure, describe, is_absence};
use super::module::{Epoch, ModuleUse};
use super::{Pkcs11Settings, Token};
use crate::login::RejectedPins;
use crate::{DeviceError, KeyId};

const MAX_CACHED_HANDLES: usize = 4096;
const SESSION_WAIT: Duration = Duration::from_secs(2);

pub struct Connection {
    context: Pkcs11,
    slot: Slot,
    epoch: Epoch,
    /// Sessions stay open until the connection ends: closing the last one would log out.
    idle: Mutex<Vec<Session>>,
    returned: Condvar,
    handles: Mutex<HashMap<KeyId, ObjectHandle>>,
    /// Some tokens race when an object is made or destroyed during a search.
    objects: RwLock<()>,
}

/// A session that one call has to itself.
pub struct PooledSession<'a> {
    pub session: Session,
    connection: &'a Connection,
}

impl Connection {
    pub fn open(module: &ModuleUse<'_>, device: &Token) -> Result<Self, Failure> {
        let Token { settings, rejected_pins, pinned_serial, .. } = device;
        // Slot numbers change on replug and reboot, so the token is looked up every time.
        let (slot, token) = settings
            .uri
            .find_token(&module.context)
            .map_err(|cause| Failure::Lost(cause.to_string()))?;
        pinned_serial.check(token.serial_number(), "this is a different token")?;
        let connection = Self {
            context: module.context.clone(),
            slot,
            epoch: module.epoch(),
            idle: Mutex::default(),
            returned: Condvar::new(),
            handles: Mutex::default(),
            objects: RwLock::default(),
        };
        connection.run(|pooled| log_in(&pooled.session, &token, settings, rejected_pins))?;
        pinned_serial.keep(token.serial_number())?;
        Ok(connection)
    }

    pub fn is_current(&self) -> bool {
        self.epoch.is_current()
    }

    pub fn run<T>(
        &self,
        work: impl FnOnce(&PooledSession<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let pooled = PooledSession { session: self.session()?, connection: self };
        let outcome = work(&pooled).map_err(|failure| match failure {
            Failure::Unexplained(cause) if pooled.check_alive().is_ok() => {
                DeviceError::Failed(cause).into()
            }
            Failure::Unexplained(cause) => Failure::Lost(cause),
            other => other,
        });
        self.idle.lock().push(pooled.session);
        self.returned.notify_one();
        outcome
    }

    /// A token that allows fewer sessions than there are threads makes them take turns.
    fn session(&self) -> Result<Session, Error> {
        if let Some(session) = self.idle.lock().pop() {
            return Ok(session);
        }
        // Read-write, because some tokens have no other kind.
        match self.context.open_rw_session_no_drop(self.slot) {
            Err(error @ Error::Pkcs11(RvError::SessionCount, _)) => {
                let mut idle = self.idle.lock();
                self.returned.wait_while_for(&mut idle, |idle| idle.is_empty(), SESSION_WAIT);
                idle.pop().ok_or(error)
            }
            outcome => outcome,
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // After a restart of the module, the same numbers name other sessions.
        if self.epoch.is_current() {
            self.idle.lock().drain(..).for_each(|session| drop(session.close()));
        }
    }
}

impl PooledSession<'_> {
    pub fn check_alive(&self) -> Result<(), Failure> {
        match self
            .session
            .get_session_info()
            .map_err(|error| Failure::Lost(describe(&error)))?
            .session_state()
        {
            SessionState::RwUser | SessionState::RoUser => Ok(()),
            _ => Err(Failure::Lost("the token has logged out".into())),
        }
    }

    pub fn mechanism_info(
        &self,
        mechanism: cryptoki::mechanism::MechanismType,
    ) -> Result<cryptoki::mechanism::MechanismInfo, Error> {
        self.connection.context.get_mechanism_info(self.connection.slot, mechanism)
    }

    pub fn cached_handle(
        &self,
        id: KeyId,
        find: impl FnOnce() -> Result<ObjectHandle, Failure>,
    ) -> Result<ObjectHandle, Failure> {
        if let Some(handle) = self.connection.handles.lock().get(&id) {
            return Ok(*handle);
        }
        let _searching = self.lock_for_search();
        let handle = find()?;
        let mut handles = self.connection.handles.lock();
        if handles.len() >= MAX_CACHED_HANDLES {
            handles.clear();
        }
        handles.insert(id, handle);
        Ok(handle)
    }

    /// Hold this while making or destroying the key `id`.
    pub fn lock_for_change(&self, id: KeyId) -> RwLockWriteGuard<'_, ()> {
        let guard = self.connection.objects.write();
        self.forget_handle(id);
        guard
    }

    pub fn forget_handle(&self, id: KeyId) {
        self.connection.handles.lock().remove(&id);
    }

    fn lock_for_search(&self) -> RwLockReadGuard<'_, ()> {
        self.connection.objects.read()
    }
}

fn log_in(
    session: &Session,
    token: &TokenInfo,
    settings: &Pkcs11Settings,
    rejected_pins: &RejectedPins,
) -> Result<(), Failure> {
    let refuse = |reason: &str| {
        Err(DeviceError::Locked(format!("token {:?}: {reason}", token.label())).into())
    };
    if token.user_pin_locked() {
        return refuse("its PIN is locked; reset it with the vendor's tool");
    }
    if token.user_pin_final_try() {
        return refuse(
            "one more wrong PIN would lock it, so none was sent; log in once with the vendor's \
             tool",
        );
    }
    let pin = settings.pin.read()?;
    rejected_pins.check(&pin)?;
    let attempt = rejected_pins.begin_attempt()?;
    if attempt.follows_crash && token.user_pin_count_low() {
        return Err(rejected_pins
            .record(&pin, "a login with the PIN was cut short, the token has counted a failure")
            .into());
    }
    match session.login_with_raw(UserType::User, &RawAuthPin::new(Box::new(pin.expose().to_vec())))
    {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(()),
        Err(error @ Error::Pkcs11(code, _)) if is_absence(code) => Err(error.into()),
        // With no PIN there is no try to spend. SoftHSM says so while another process logs in.
        Err(error @ Error::Pkcs11(RvError::UserPinNotInitialized, _)) => {
            Err(Failure::Lost(describe(&error)))
        }
        // Some tokens report a wrong PIN as a general error, so any other failure may have spent a try.
        Err(error) => Err(rejected_pins
            .record(
                &pin,
                &format!("token {:?} rejected the PIN ({})", token.label(), describe(&error)),
            )
            .into()),
    }
}
