//! One ESAPI context with its parent key, its salted session and the keys that it has loaded.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use keyward_base::secret::SecretBytes;
use tss_esapi::Context;
use tss_esapi::attributes::SessionAttributesBuilder;
use tss_esapi::constants::tss::{TPM2_LOADED_SESSION_FIRST, TPM2_TRANSIENT_FIRST};
use tss_esapi::constants::{CapabilityType, SessionType, Tss2ResponseCodeKind as Code};
use tss_esapi::handles::{KeyHandle, ObjectHandle, PersistentTpmHandle, SessionHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{Auth, CapabilityData, Public, SymmetricDefinition};

use super::failure::{Failure, code, failed};
use super::{KeyBlob, Tpm, TpmSettings, failure, templates};
use crate::{DeviceError, KeyId};

/// Every TPM has three object slots, and the parent takes one.
const MAX_LOADED_KEYS: usize = 2;

pub struct Connection {
    /// Authorizes and encrypts every command with the salted session. Flushes everything on drop.
    pub context: Context,
    parent: KeyHandle,
    /// The least recently used comes first.
    loaded: VecDeque<(KeyId, KeyHandle)>,
    persistent: HashMap<u32, KeyHandle>,
}

impl Connection {
    pub fn open(tpm: &Tpm) -> Result<Self, Failure> {
        let password =
            tpm.settings.owner_password.as_ref().map(|source| source.read()).transpose()?;
        let password = password.unwrap_or_else(|| Vec::new().into());
        tpm.rejected_passwords.check(&password)?;
        let mut context = connect(&tpm.settings)?;
        let parent = match tpm.settings.parent_handle {
            Some(handle) => persistent_key(&mut context, handle)?,
            None => derive_parent(&mut context, tpm, &password)?,
        };
        let name = check_parent(&mut context, tpm, parent)?;
        tpm.pinned_parent.keep(&name)?;

        // Salted to the pinned parent, so that neither a listener nor an interposer learns its key.
        let session = start_session(&mut context, Some(parent))?;
        let (attributes, mask) = SessionAttributesBuilder::new()
            .with_continue_session(true)
            .with_decrypt(true)
            .with_encrypt(true)
            .build();
        context.tr_sess_set_attributes(session, attributes, mask)?;
        context.set_sessions((Some(session), None, None));
        Ok(Self { context, parent, loaded: VecDeque::new(), persistent: HashMap::new() })
    }

    pub fn create(&mut self, template: Public, kind: &str) -> Result<KeyBlob, Failure> {
        // Creation needs a free slot of its own.
        self.unload(|_| true)?;
        let auth = Auth::try_from(SecretBytes::random(32).expose())?;
        let created =
            self.context.create(self.parent, template, Some(auth.clone()), None, None, None);
        let created =
            created.map_err(|error| failure::of_algorithm(error, &format!("{kind} keys")))?;
        Ok(KeyBlob { public: created.out_public, private: created.out_private, auth })
    }

    pub fn load(&mut self, id: KeyId, blob: &[u8]) -> Result<KeyHandle, Failure> {
        // An adopted key's blob may be just its persistent handle.
        if let Ok(handle) = blob.try_into().map(u32::from_be_bytes) {
            // The TPM needs a free slot to use it.
            self.unload(|_| true)?;
            return Ok(match self.persistent.entry(handle) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(place) => *place.insert(
                    self.context
                        .execute_without_session(|context| persistent_key(context, handle))?,
                ),
            });
        }
        let position = self.loaded.iter().position(|(loaded, _)| *loaded == id);
        if let Some((_, handle)) = position.and_then(|position| self.loaded.remove(position)) {
            self.loaded.push_back((id, handle));
            return Ok(handle);
        }
        if self.loaded.len() == MAX_LOADED_KEYS {
            let oldest = self.loaded[0].0;
            self.unload(|loaded| loaded == oldest)?;
        }
        let blob = KeyBlob::from_der(blob).ok_or(DeviceError::KeyMissing(id))?;
        let handle = self.context.load(self.parent, blob.private, blob.public).map_err(
            |error| match code(error) {
                Some(Code::Integrity) => DeviceError::KeyMissing(id).into(),
                _ => Failure::from(error),
            },
        )?;
        self.loaded.push_back((id, handle));
        self.context.tr_set_auth(handle.into(), blob.auth)?;
        Ok(handle)
    }

    pub fn unload(&mut self, wanted: impl Fn(KeyId) -> bool) -> Result<(), Failure> {
        while let Some((_, handle)) = self
            .loaded
            .iter()
            .position(|(id, _)| wanted(*id))
            .and_then(|position| self.loaded.remove(position))
        {
            self.context.flush_context(handle.into())?;
        }
        Ok(())
    }

    /// Fails once the TPM has forgotten the parent or the session.
    pub fn check_alive(&mut self) -> Result<(), Failure> {
        self.context.read_public(self.parent)?;
        Ok(())
    }
}

/// Frees the slots that a killed process left taken, which happens without a resource manager.
///
/// Behind one, a connection sees only its own handles. Persistent objects are never touched.
pub fn flush_abandoned(settings: &TpmSettings) -> Result<(), Failure> {
    let mut context = connect(settings)?;
    for first in [TPM2_TRANSIENT_FIRST, TPM2_LOADED_SESSION_FIRST] {
        let (CapabilityData::Handles(handles), _) =
            context.get_capability(CapabilityType::Handles, first, 64)?
        else {
            continue;
        };
        for handle in handles.into_inner() {
            let object = context.tr_from_tpm_public(handle)?;
            context.flush_context(object)?;
        }
    }
    Ok(())
}

pub fn connect(settings: &TpmSettings) -> Result<Context, Failure> {
    Context::new(settings.tcti.clone()).map_err(|_| {
        let tcti = std::ffi::CString::try_from(settings.tcti.clone()).unwrap_or_default();
        Failure::Lost(format!(
            "cannot open the TPM at {tcti:?}; check that it exists and that this user may use it"
        ))
    })
}

pub fn persistent_key(context: &mut Context, handle: u32) -> Result<KeyHandle, Failure> {
    match context.tr_from_tpm_public(PersistentTpmHandle::new(handle)?.into()) {
        Err(error) if code(error) == Some(Code::Handle) => {
            Err(DeviceError::Locked(format!("the TPM has no key at the handle {handle:#x}")).into())
        }
        parent => Ok(parent?.into()),
    }
}

/// Returns the parent's name.
pub fn check_parent(
    context: &mut Context,
    tpm: &Tpm,
    parent: KeyHandle,
) -> Result<String, Failure> {
    let name = hex::encode(context.tr_get_name(parent.into())?.value());
    tpm.pinned_parent.check(&name, "this is a different TPM, or it has been cleared")?;
    Ok(name)
}

pub fn derive_parent(
    context: &mut Context,
    tpm: &Tpm,
    password: &SecretBytes,
) -> Result<KeyHandle, Failure> {
    context.tr_set_auth(ObjectHandle::Owner, password.expose().try_into()?)?;

    // An HMAC session keeps the password itself off the bus. There is no key to salt it with yet.
    let (session, template) = (start_session(context, None)?, templates::parent_template()?);
    let (attributes, mask) = SessionAttributesBuilder::new().with_continue_session(true).build();
    context.tr_sess_set_attributes(session, attributes, mask)?;
    let created = context.execute_with_session(Some(session), |context| {
        context.create_primary(Hierarchy::Owner, template, None, None, None, None)
    });
    let created = created.map_err(|error| match code(error) {
        Some(Code::AuthFail | Code::BadAuth) => {
            tpm.rejected_passwords.record(password, "the TPM rejected the owner password").into()
        }
        _ => Failure::from(error),
    })?;
    context.flush_context(SessionHandle::from(session).into())?;
    Ok(created.key_handle)
}

fn start_session(
    context: &mut Context,
    salt_key: Option<KeyHandle>,
) -> Result<AuthSession, Failure> {
    let session = context.start_auth_session(
        salt_key,
        None,
        None,
        SessionType::Hmac,
        SymmetricDefinition::AES_128_CFB,
        HashingAlgorithm::Sha256,
    )?;
    session.ok_or_else(|| failed("it started no session"))
}
