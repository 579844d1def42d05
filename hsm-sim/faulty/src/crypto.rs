//! Mechanisms, signatures and encryption.

use cryptoki_sys::*;

use crate::faults::{
    enter, state, {self},
};
use crate::objects::enter_with;
use crate::token::real_slot;

pub unsafe extern "C" fn mechanism_list(
    slot: CK_SLOT_ID,
    output: *mut CK_MECHANISM_TYPE,
    count: *mut CK_ULONG,
) -> CK_RV {
    let (mut all, mut found) = (vec![0; 512], 512);
    check!(real!(C_GetMechanismList(real_slot(slot), all.as_mut_ptr(), &mut found)));
    all.truncate(found as usize);
    all.retain(|mechanism| require(*mechanism) == CKR_OK);
    crate::give(&all, output, count)
}

pub unsafe extern "C" fn mechanism_info(
    slot: CK_SLOT_ID,
    mechanism: CK_MECHANISM_TYPE,
    info: *mut CK_MECHANISM_INFO,
) -> CK_RV {
    check!(require(mechanism));
    real!(C_GetMechanismInfo(real_slot(slot), mechanism, info))
}

pub unsafe extern "C" fn sign_init(
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    key: CK_OBJECT_HANDLE,
) -> CK_RV {
    check!(enter_with("C_SignInit", key));
    real!(C_SignInit(session, mechanism, key))
}

pub unsafe extern "C" fn sign(
    session: CK_SESSION_HANDLE,
    input: *mut u8,
    length: CK_ULONG,
    output: *mut u8,
    count: *mut CK_ULONG,
) -> CK_RV {
    if output.is_null() {
        return real!(C_Sign(session, input, length, output, count));
    }
    check!(enter("C_Sign"));
    check!(real!(C_Sign(session, input, length, output, count)));
    if faults::is_on("corrupt-signatures") {
        *output.add(*count as usize - 1) ^= 1;
    }
    CKR_OK
}

pub unsafe extern "C" fn encrypt_init(
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    key: CK_OBJECT_HANDLE,
) -> CK_RV {
    check!(enter_with("C_EncryptInit", key));
    check!(require((*mechanism).mechanism));
    let Some(style) = faults::value("own-iv").filter(|_| (*mechanism).mechanism == CKM_AES_GCM)
    else {
        return real!(C_EncryptInit(session, mechanism, key));
    };
    let (mut parameters, mut iv) = (*(*mechanism).pParameter.cast::<CK_GCM_PARAMS>(), [0; 12]);
    let given = std::slice::from_raw_parts_mut(parameters.pIv, parameters.ulIvLen as usize);
    if given.len() != iv.len() || (style == "zeroed" && *given != iv) {
        return CKR_MECHANISM_PARAM_INVALID;
    }
    check!(real!(C_GenerateRandom(session, iv.as_mut_ptr(), iv.len() as _)));
    if style == "appended" {
        state().ivs_to_append.insert(session, iv);
    } else {
        given.copy_from_slice(&iv);
    }
    parameters.pIv = iv.as_mut_ptr();
    real!(C_EncryptInit(
        session,
        &mut CK_MECHANISM { pParameter: (&raw mut parameters).cast(), ..*mechanism },
        key
    ))
}

pub unsafe extern "C" fn encrypt(
    session: CK_SESSION_HANDLE,
    input: *mut u8,
    length: CK_ULONG,
    output: *mut u8,
    count: *mut CK_ULONG,
) -> CK_RV {
    check!(enter("C_Encrypt"));
    let (iv, room) = (state().ivs_to_append.get(&session).copied(), *count);
    check!(real!(C_Encrypt(session, input, length, output, count)));
    let Some(iv) = iv else { return CKR_OK };
    let end = count.replace(*count + iv.len() as CK_ULONG);
    if output.is_null() {
        return CKR_OK;
    }
    state().ivs_to_append.remove(&session);
    crate::give(&iv, output.add(end as usize), &mut (room - end))
}

pub unsafe extern "C" fn decrypt_init(
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    key: CK_OBJECT_HANDLE,
) -> CK_RV {
    check!(enter_with("C_DecryptInit", key));
    check!(require((*mechanism).mechanism));
    real!(C_DecryptInit(session, mechanism, key))
}

pub unsafe extern "C" fn decrypt(
    session: CK_SESSION_HANDLE,
    input: *mut u8,
    length: CK_ULONG,
    output: *mut u8,
    count: *mut CK_ULONG,
) -> CK_RV {
    check!(enter("C_Decrypt"));
    check!(real!(C_Decrypt(session, input, length, output, count)));
    if !output.is_null() && faults::is_on("fail-decryption") { CKR_GENERAL_ERROR } else { CKR_OK }
}

fn require(mechanism: CK_MECHANISM_TYPE) -> CK_RV {
    if mechanism == CKM_AES_GCM && faults::is_on("no-gcm") { CKR_MECHANISM_INVALID } else { CKR_OK }
}
