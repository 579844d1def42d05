//! Slots, sessions and the PIN.

use cryptoki_sys::*;

use crate::faults::{
    State, enter, state, {self},
};

const PIN_TRIES: usize = 3;

pub unsafe extern "C" fn initialize(arguments: *mut std::ffi::c_void) -> CK_RV {
    check!(real!(C_Initialize(arguments)));
    *state() = State::NEW;
    CKR_OK
}

pub unsafe extern "C" fn slot_list(
    with_token: CK_BBOOL,
    output: *mut CK_SLOT_ID,
    count: *mut CK_ULONG,
) -> CK_RV {
    let (mut slots, mut found) = ([0; 64], 0);
    if enter("C_GetSlotList") == CKR_OK {
        check!(real!(C_GetSlotList(with_token, std::ptr::null_mut(), &mut found)));
        found = found.min(slots.len() as _);
        check!(real!(C_GetSlotList(with_token, slots.as_mut_ptr(), &mut found)));
    }
    let shift = slot_shift();
    crate::give(&slots.map(|slot| slot + shift)[..found as usize], output, count)
}

pub unsafe extern "C" fn slot_info(slot: CK_SLOT_ID, info: *mut CK_SLOT_INFO) -> CK_RV {
    real!(C_GetSlotInfo(real_slot(slot), info))
}

pub unsafe extern "C" fn token_info(slot: CK_SLOT_ID, info: *mut CK_TOKEN_INFO) -> CK_RV {
    check!(enter("C_GetTokenInfo"));
    check!(real!(C_GetTokenInfo(real_slot(slot), info)));
    (*info).flags &= !CKF_USER_PIN_COUNT_LOW;
    (*info).flags |= match PIN_TRIES.saturating_sub(wrong_pins()) {
        _ if faults::is_on("vague-pin-errors") => 0,
        0 => CKF_USER_PIN_LOCKED,
        1 => CKF_USER_PIN_COUNT_LOW | CKF_USER_PIN_FINAL_TRY,
        PIN_TRIES => 0,
        _ => CKF_USER_PIN_COUNT_LOW,
    };
    CKR_OK
}

pub unsafe extern "C" fn open_session(
    slot: CK_SLOT_ID,
    flags: CK_FLAGS,
    application: *mut std::ffi::c_void,
    notify: CK_NOTIFY,
    session: *mut CK_SESSION_HANDLE,
) -> CK_RV {
    check!(enter("C_OpenSession"));
    let mut state = state();
    if faults::number("session-limit").is_some_and(|limit| state.sessions.len() >= limit as usize) {
        faults::record("refused-sessions", "");
        return CKR_SESSION_COUNT;
    }
    check!(real!(C_OpenSession(real_slot(slot), flags, application, notify, session)));
    state.sessions.insert(*session);
    CKR_OK
}

pub unsafe extern "C" fn close_session(session: CK_SESSION_HANDLE) -> CK_RV {
    state().sessions.remove(&session);
    real!(C_CloseSession(session))
}

pub unsafe extern "C" fn session_info(
    session: CK_SESSION_HANDLE,
    info: *mut CK_SESSION_INFO,
) -> CK_RV {
    check!(enter("C_GetSessionInfo"));
    real!(C_GetSessionInfo(session, info))
}

pub unsafe extern "C" fn login(
    session: CK_SESSION_HANDLE,
    user: CK_USER_TYPE,
    pin: *mut u8,
    length: CK_ULONG,
) -> CK_RV {
    check!(enter("C_Login"));
    if wrong_pins() >= PIN_TRIES {
        faults::record("logins", "locked");
        return CKR_PIN_LOCKED;
    }
    let outcome = real!(C_Login(session, user, pin, length));
    match outcome {
        CKR_OK => faults::record("logins", "right"),
        CKR_PIN_INCORRECT => faults::record("logins", "wrong"),
        _ => {}
    }
    faults::hang_at("after-login");
    if outcome == CKR_PIN_INCORRECT && faults::is_on("vague-pin-errors") {
        CKR_GENERAL_ERROR
    } else {
        outcome
    }
}

/// A number from before a move names no slot.
pub fn real_slot(slot: CK_SLOT_ID) -> CK_SLOT_ID {
    slot.wrapping_sub(slot_shift())
}

fn slot_shift() -> CK_SLOT_ID {
    faults::number("slot-shift").unwrap_or(0)
}

/// Since the last right one, in any process.
fn wrong_pins() -> usize {
    faults::value("logins")
        .unwrap_or_default()
        .lines()
        .rev()
        .take_while(|line| *line != "right")
        .count()
}
