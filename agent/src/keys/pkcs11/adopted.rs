//! Keys that were in the token before the agent.

use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use serde::{Deserialize, Serialize};

use super::connection::Lease;
use super::failure::Failure;
use super::objects::{check_protection, failed};
use crate::keys::{DeviceError, SigningKey};

/// Stored as the key's blob.
#[derive(Serialize, Deserialize)]
struct Locator {
    id: Option<Vec<u8>>,
    label: Option<Vec<u8>>,
}

/// The rest of the URI is not used: the token is the device's own.
pub fn locate(uri: &str) -> Result<Vec<u8>, DeviceError> {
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

pub fn find(lease: &Lease<'_>, key: &SigningKey) -> Result<ObjectHandle, Failure> {
    lease.cached_handle(key.id, || {
        let Locator { id, label } = serde_json::from_slice(&key.blob).map_err(failed)?;
        let template = [Some(Attribute::Class(ObjectClass::PRIVATE_KEY)), id.map(Attribute::Id), label.map(Attribute::Label)];
        match lease.session.find_objects(&template.into_iter().flatten().collect::<Vec<_>>())?[..] {
            [handle] => check_protection(lease, handle).map(|()| handle).map_err(|failure| match failure {
                Failure::Final(DeviceError::Unsupported(_)) => DeviceError::Locked("the key must be sensitive, not extractable, and usable without a PIN for each signature".into()).into(),
                other => other,
            }),
            [] => lease.check_alive().and(Err(DeviceError::KeyMissing(key.id).into())),
            _ => Err(failed("several keys have that id or label")),
        }
    })
}
