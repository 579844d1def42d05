//! A PKCS#11 module that forwards to SoftHSM, and misbehaves on command. For tests only.
//!
//! `HSM_SIM_FAULTS` names a directory, and each file in it is a command; see [`faults`].
//!
//! Every unsafe operation here forwards a call, or uses a pointer as PKCS#11 says that the caller
//! must have prepared it.
#![allow(unsafe_code, unsafe_op_in_unsafe_fn)]

/// Calls SoftHSM.
macro_rules! real {
    ($function:ident($($argument:expr),*)) => {
        crate::softhsm().$function.map_or(CKR_FUNCTION_NOT_SUPPORTED, |function| function($($argument),*))
    };
}

/// Returns from the call unless this is `CKR_OK`.
macro_rules! check {
    ($outcome:expr) => {
        match $outcome {
            CKR_OK => {}
            code => return code,
        }
    };
}

mod crypto;
mod faults;
mod objects;
mod token;

use std::sync::OnceLock;

use cryptoki_sys::*;

const SOFTHSM: [&str; 2] = ["/usr/lib/softhsm/libsofthsm2.so", "/usr/lib64/pkcs11/libsofthsm2.so"];

static REAL: OnceLock<Option<CK_FUNCTION_LIST>> = OnceLock::new();
static OWN: OnceLock<CK_FUNCTION_LIST> = OnceLock::new();

/// # Safety
/// `list` must be valid for writing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn C_GetFunctionList(list: *mut *const CK_FUNCTION_LIST) -> CK_RV {
    let Some(real) = REAL.get_or_init(|| load_softhsm()) else { return CKR_GENERAL_ERROR };
    *list = OWN.get_or_init(|| CK_FUNCTION_LIST {
        C_Initialize: Some(token::initialize),
        C_GetSlotList: Some(token::slot_list),
        C_GetSlotInfo: Some(token::slot_info),
        C_GetTokenInfo: Some(token::token_info),
        C_OpenSession: Some(token::open_session),
        C_CloseSession: Some(token::close_session),
        C_GetSessionInfo: Some(token::session_info),
        C_Login: Some(token::login),
        C_GenerateKey: Some(objects::generate_key),
        C_GenerateKeyPair: Some(objects::generate_key_pair),
        C_FindObjectsInit: Some(objects::find_init),
        C_FindObjects: Some(objects::find),
        C_GetAttributeValue: Some(objects::attributes),
        C_DestroyObject: Some(objects::destroy),
        C_GetMechanismList: Some(crypto::mechanism_list),
        C_GetMechanismInfo: Some(crypto::mechanism_info),
        C_SignInit: Some(crypto::sign_init),
        C_Sign: Some(crypto::sign),
        C_EncryptInit: Some(crypto::encrypt_init),
        C_Encrypt: Some(crypto::encrypt),
        C_DecryptInit: Some(crypto::decrypt_init),
        C_Decrypt: Some(crypto::decrypt),
        ..*real
    });
    CKR_OK
}

fn softhsm() -> &'static CK_FUNCTION_LIST {
    REAL.get().and_then(Option::as_ref).expect("no function is handed out before SoftHSM is loaded")
}

unsafe fn load_softhsm() -> Option<CK_FUNCTION_LIST> {
    let library =
        Box::leak(Box::new(SOFTHSM.iter().find_map(|path| libloading::Library::new(path).ok())?));
    let get = library
        .get::<unsafe extern "C" fn(*mut *const CK_FUNCTION_LIST) -> CK_RV>(b"C_GetFunctionList")
        .ok()?;
    let mut list = std::ptr::null();
    (get(&mut list) == CKR_OK).then(|| *list)
}

/// Answers in PKCS#11's way: the count alone, or the items if there is room.
unsafe fn give<T: Copy>(items: &[T], output: *mut T, count: *mut CK_ULONG) -> CK_RV {
    let room = count.replace(items.len() as CK_ULONG);
    if !output.is_null() {
        if room < *count {
            return CKR_BUFFER_TOO_SMALL;
        }
        output.copy_from(items.as_ptr(), items.len());
    }
    CKR_OK
}
