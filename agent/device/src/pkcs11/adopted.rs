//! Keys that were in the token before the agent.

use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use serde::{Deserialize, Serialize};

use super::connection::PooledSession;
use super::failure::Failure;
use super::objects::{check_protection, failed};
use crate::{DeviceError, KeyId, SigningKey};

/// Stored as the key's blob.
#[derive(Serialize, Deserialize)]
struct Locator {
    id: Option<Vec<u8>>,
    label: Option<Vec<u8>>,
}

/// The rest of the URI is not used: the token is the device's own.
pub fn locator(uri: &str) -> Result<Vec<u8>, DeviceError> {
    let attributes = super::uri::attributes(uri).unwrap_or_default();
    let value = |wanted| {
        attributes
            .iter()
            .find(|(name, _)| *name == wanted)
            .map(|(_, value)| percent_encoding::percent_decode_str(value).collect())
    };
    let locator = Some(Locator { id: value("id"), label: value("object") })
        .filter(|locator| locator.id.is_some() || locator.label.is_some());
    locator.and_then(|locator| serde_json::to_vec(&locator).ok()).ok_or_else(|| {
        DeviceError::Locked("a key in a token is named by a pkcs11: URI with id= or object=".into())
    })
}

pub fn find(pooled: &PooledSession<'_>, key: &SigningKey) -> Result<ObjectHandle, Failure> {
    pooled.cached_handle(key.id, || {
        let handle = search(pooled, &key.blob, key.id)?;
        match check_protection(pooled, handle) {
            Err(Failure::Final(DeviceError::Unsupported(_))) => {
                let needs = "the key must be sensitive, not extractable, and usable without a PIN \
                             for each signature";
                Err(DeviceError::Locked(needs.into()).into())
            }
            outcome => outcome.map(|()| handle),
        }
    })
}

/// The key's CKA_ID, if that has the form of the agent's own ids.
pub fn object_id(pooled: &PooledSession<'_>, locator: &[u8]) -> Result<Option<KeyId>, Failure> {
    let handle = search(pooled, locator, KeyId::random())?;
    Ok(match &pooled.session.get_attributes(handle, &[AttributeType::Id])?[..] {
        [Attribute::Id(id)] => id.as_slice().try_into().ok().map(KeyId),
        _ => None,
    })
}

/// `known_as` names the key if it is missing.
pub fn search(
    pooled: &PooledSession<'_>,
    locator: &[u8],
    known_as: KeyId,
) -> Result<ObjectHandle, Failure> {
    let Locator { id, label } = serde_json::from_slice(locator).map_err(failed)?;
    let mut template = vec![Attribute::Class(ObjectClass::PRIVATE_KEY)];
    template.extend(id.map(Attribute::Id).into_iter().chain(label.map(Attribute::Label)));
    match pooled.session.find_objects(&template)?[..] {
        [handle] => Ok(handle),
        [] => pooled.check_alive().and(Err(DeviceError::KeyMissing(known_as).into())),
        _ => Err(failed("several keys have that id or label")),
    }
}
