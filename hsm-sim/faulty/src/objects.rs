//! Objects and their handles.

use cryptoki_sys::*;

use crate::faults::{
    enter, state, {self},
};

/// As [`enter`], for a call that uses an object.
pub fn enter_with(function: &str, object: CK_OBJECT_HANDLE) -> CK_RV {
    check!(enter(function));
    if state().handles.contains(&object) { CKR_OK } else { CKR_OBJECT_HANDLE_INVALID }
}

pub unsafe extern "C" fn generate_key(
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    template: *mut CK_ATTRIBUTE,
    count: CK_ULONG,
    key: *mut CK_OBJECT_HANDLE,
) -> CK_RV {
    check!(enter("C_GenerateKey"));
    check!(real!(C_GenerateKey(session, mechanism, template, count, key)));
    state().handles.insert(*key);
    CKR_OK
}

pub unsafe extern "C" fn generate_key_pair(
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    public_template: *mut CK_ATTRIBUTE,
    public_count: CK_ULONG,
    private_template: *mut CK_ATTRIBUTE,
    private_count: CK_ULONG,
    public: *mut CK_OBJECT_HANDLE,
    private: *mut CK_OBJECT_HANDLE,
) -> CK_RV {
    check!(enter("C_GenerateKeyPair"));
    check!(real!(C_GenerateKeyPair(
        session,
        mechanism,
        public_template,
        public_count,
        private_template,
        private_count,
        public,
        private
    )));
    faults::hang_at("after-generation");
    state().handles.extend([*public, *private]);
    CKR_OK
}

pub unsafe extern "C" fn find_init(
    session: CK_SESSION_HANDLE,
    template: *mut CK_ATTRIBUTE,
    count: CK_ULONG,
) -> CK_RV {
    check!(enter("C_FindObjectsInit"));
    real!(C_FindObjectsInit(session, template, count))
}

pub unsafe extern "C" fn find(
    session: CK_SESSION_HANDLE,
    objects: *mut CK_OBJECT_HANDLE,
    room: CK_ULONG,
    count: *mut CK_ULONG,
) -> CK_RV {
    check!(real!(C_FindObjects(session, objects, room, count)));
    state().handles.extend(std::slice::from_raw_parts(objects, *count as usize));
    CKR_OK
}

pub unsafe extern "C" fn attributes(
    session: CK_SESSION_HANDLE,
    object: CK_OBJECT_HANDLE,
    template: *mut CK_ATTRIBUTE,
    count: CK_ULONG,
) -> CK_RV {
    check!(enter_with("C_GetAttributeValue", object));
    let mut outcome = CKR_OK;
    for attribute in std::slice::from_raw_parts_mut(template, count as usize) {
        let code = match attribute.type_ {
            CKA_EC_POINT if faults::is_on("bare-points") => bare_point(session, object, attribute),
            _ => real!(C_GetAttributeValue(session, object, attribute, 1)),
        };
        outcome = outcome.max(code);
    }
    outcome
}

pub unsafe extern "C" fn destroy(session: CK_SESSION_HANDLE, object: CK_OBJECT_HANDLE) -> CK_RV {
    check!(enter_with("C_DestroyObject", object));
    real!(C_DestroyObject(session, object))
}

/// Takes the point out of its OCTET STRING.
unsafe fn bare_point(
    session: CK_SESSION_HANDLE,
    object: CK_OBJECT_HANDLE,
    wanted: &mut CK_ATTRIBUTE,
) -> CK_RV {
    let mut der = [0_u8; 256];
    let mut read = CK_ATTRIBUTE {
        type_: CKA_EC_POINT,
        pValue: der.as_mut_ptr().cast(),
        ulValueLen: der.len() as _,
    };
    check!(real!(C_GetAttributeValue(session, object, &mut read, 1)));
    let header = if der[1] < 0x80 { 2 } else { 3 };
    crate::give(
        &der[header..read.ulValueLen as usize],
        wanted.pValue.cast(),
        &mut wanted.ulValueLen,
    )
}
