//! Making, finding and destroying the agent's objects in a token.

use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use der::asn1::OctetString;
use der::{Decode, Encode};
use keyward_pki::algorithm::{Curve, KeyAlgorithm, KeyShape};
use keyward_pki::public_key::{KeyKind, PublicKey};

use super::Pkcs11Settings;
use super::connection::PooledSession;
use super::failure::{Failure, describe};
use crate::{DeviceError, KeyId};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Signing,
    Unwrapping,
}

pub fn generate_pair(
    pooled: &PooledSession<'_>,
    settings: &Pkcs11Settings,
    id: KeyId,
    algorithm: KeyAlgorithm,
    purpose: Purpose,
) -> Result<PublicKey, Failure> {
    let signs = purpose == Purpose::Signing;
    let mut public = identity(id);
    public.extend([
        Attribute::Private(settings.private_public_keys),
        Attribute::Verify(signs),
        Attribute::Encrypt(!signs),
        Attribute::Wrap(false),
    ]);
    let mut private = protected(id);
    private.extend([Attribute::Sign(signs), Attribute::Decrypt(!signs), Attribute::Unwrap(false)]);

    let (mechanism, kind) = match algorithm.shape() {
        KeyShape::Rsa { bits } => {
            check_rsa_size(pooled, bits, algorithm)?;
            public.extend([
                Attribute::ModulusBits(u64::from(bits).into()),
                Attribute::PublicExponent(vec![1, 0, 1]),
            ]);
            (Mechanism::RsaPkcsKeyPairGen, KeyKind::Rsa)
        }
        KeyShape::Ec(curve) => {
            public.push(Attribute::EcParams(curve.oid().to_der().map_err(failed)?));
            (Mechanism::EccKeyPairGen, KeyKind::Ec(curve))
        }
    };
    let _changing = pooled.lock_for_change(id);
    let (public, private) = pooled
        .session
        .generate_key_pair(&mechanism, &public, &private)
        .map_err(|error| generation_failure(error, algorithm.name()))?;
    check_protection(pooled, private)?;
    read_public_key(pooled, public, kind)
}

pub fn generate_aes(pooled: &PooledSession<'_>, id: KeyId) -> Result<(), Failure> {
    let mut template = protected(id);
    template.extend([
        Attribute::ValueLen(32.into()),
        Attribute::Encrypt(true),
        Attribute::Decrypt(true),
    ]);
    // A key that could both wrap and decrypt would reveal every extractable key in the token.
    template.extend([
        Attribute::Wrap(false),
        Attribute::Unwrap(false),
        Attribute::Sign(false),
        Attribute::Verify(false),
    ]);
    let _changing = pooled.lock_for_change(id);
    let key = pooled
        .session
        .generate_key(&Mechanism::AesKeyGen, &template)
        .map_err(|error| generation_failure(error, "AES-256"))?;
    check_protection(pooled, key)
}

/// Finds a private key by its public half, or a secret key if there is none.
pub fn find(
    pooled: &PooledSession<'_>,
    id: KeyId,
    public_key: Option<&PublicKey>,
) -> Result<ObjectHandle, Failure> {
    let search = |class| {
        pooled
            .session
            .find_objects(&[Attribute::Class(class), Attribute::Id(id.as_bytes().to_vec())])
    };
    pooled.cached_handle(id, || {
        let handle = match search(if public_key.is_some() {
            ObjectClass::PRIVATE_KEY
        } else {
            ObjectClass::SECRET_KEY
        })?[..]
        {
            [handle] => handle,
            // A token that has logged out hides its private objects.
            [] => return pooled.check_alive().and(Err(DeviceError::KeyMissing(id).into())),
            _ => return Err(failed(format!("several keys have the id {id}"))),
        };
        if let Some(expected) = public_key
            && let [public] = search(ObjectClass::PUBLIC_KEY)?[..]
            && read_public_key(pooled, public, expected.kind())? != *expected
        {
            return Err(DeviceError::KeyMissing(id).into());
        }
        Ok(handle)
    })
}

/// Destroys only objects that carry both the id and the label that the agent gives its keys, and
/// returns their number.
pub fn destroy(pooled: &PooledSession<'_>, id: KeyId) -> Result<usize, Failure> {
    let (_changing, mut count) = (pooled.lock_for_change(id), 0);
    for class in [ObjectClass::PRIVATE_KEY, ObjectClass::SECRET_KEY, ObjectClass::PUBLIC_KEY] {
        let template = [identity(id), vec![Attribute::Class(class)]].concat();
        for handle in pooled.session.find_objects(&template)? {
            // Some tokens' searches ignore attributes, and return more than was asked for.
            if pooled.session.get_attributes(handle, &[AttributeType::Id])?
                == [Attribute::Id(id.as_bytes().to_vec())]
            {
                pooled.session.destroy_object(handle)?;
                count += 1;
            }
        }
    }
    pooled.check_alive().map(|()| count)
}

/// `None` for a kind of key that cannot be used here.
pub fn key_kind(session: &Session, key: ObjectHandle) -> Result<Option<KeyKind>, Error> {
    if session.get_attributes(key, &[AttributeType::KeyType])? == [Attribute::KeyType(KeyType::RSA)]
    {
        return Ok(Some(KeyKind::Rsa));
    }
    let parameters = session.get_attributes(key, &[AttributeType::EcParams])?;
    let is_named = |curve: &Curve| {
        curve.oid().to_der().is_ok_and(|oid| parameters == [Attribute::EcParams(oid)])
    };
    Ok(Curve::ALL.into_iter().find(is_named).map(KeyKind::Ec))
}

fn identity(id: KeyId) -> Vec<Attribute> {
    vec![
        Attribute::Token(true),
        Attribute::Id(id.as_bytes().to_vec()),
        Attribute::Label(format!("keyward-{id}").into_bytes()),
    ]
}

fn protected(id: KeyId) -> Vec<Attribute> {
    [
        identity(id),
        vec![Attribute::Private(true), Attribute::Sensitive(true), Attribute::Extractable(false)],
    ]
    .concat()
}

/// Reads back what was asked for. An attribute that the token will not show is tolerated.
pub fn check_protection(pooled: &PooledSession<'_>, key: ObjectHandle) -> Result<(), Failure> {
    for attribute in pooled.session.get_attributes(
        key,
        &[AttributeType::Sensitive, AttributeType::Extractable, AttributeType::AlwaysAuthenticate],
    )? {
        let lacking = match attribute {
            Attribute::Sensitive(false) | Attribute::Extractable(true) => {
                "keys that cannot be extracted"
            }
            Attribute::AlwaysAuthenticate(true) => "keys that work without a PIN for each use",
            _ => continue,
        };
        return Err(DeviceError::Unsupported(lacking.into()).into());
    }
    Ok(())
}

fn check_rsa_size(
    pooled: &PooledSession<'_>,
    bits: u16,
    algorithm: KeyAlgorithm,
) -> Result<(), Failure> {
    let sizes = pooled
        .mechanism_info(MechanismType::RSA_PKCS_KEY_PAIR_GEN)
        .map_err(|error| generation_failure(error, algorithm.name()))?;
    // A maximum below 1024 is in bytes or is not filled in; then the token's own answer decides.
    if (1024..usize::from(bits)).contains(&sizes.max_key_size()) {
        return Err(DeviceError::Unsupported(format!("{algorithm} keys")).into());
    }
    Ok(())
}

fn generation_failure(error: Error, kind: &str) -> Failure {
    let unsupported = DeviceError::Unsupported(format!("{kind} keys ({})", describe(&error)));
    let refused_template = matches!(
        error,
        Error::Pkcs11(
            RvError::AttributeValueInvalid
                | RvError::AttributeTypeInvalid
                | RvError::TemplateInconsistent,
            _
        )
    );
    match Failure::from(error) {
        Failure::Final(DeviceError::Unsupported(_)) => unsupported.into(),
        _ if refused_template => unsupported.into(),
        other => other,
    }
}

fn read_public_key(
    pooled: &PooledSession<'_>,
    handle: ObjectHandle,
    kind: KeyKind,
) -> Result<PublicKey, Failure> {
    let wanted: &[_] = if kind == KeyKind::Rsa {
        &[AttributeType::Modulus, AttributeType::PublicExponent]
    } else {
        &[AttributeType::EcPoint]
    };
    match (kind, &pooled.session.get_attributes(handle, wanted)?[..]) {
        (KeyKind::Rsa, [Attribute::Modulus(modulus), Attribute::PublicExponent(exponent)]) => {
            PublicKey::rsa(modulus, exponent).map_err(failed)
        }
        (KeyKind::Ec(curve), [Attribute::EcPoint(point)]) => {
            PublicKey::ec(curve, &bare_point(curve, point).map_err(failed)?).map_err(failed)
        }
        _ => Err(failed("the token does not show the public key")),
    }
}

/// The length decides, because a bare point can happen to look like DER.
fn bare_point(curve: Curve, point: &[u8]) -> der::Result<Vec<u8>> {
    if point.len() == 1 + 2 * curve.field_bytes() {
        return Ok(point.to_vec());
    }
    Ok(OctetString::from_der(point)?.as_bytes().to_vec())
}

pub fn failed(cause: impl ToString) -> Failure {
    DeviceError::Failed(cause.to_string()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_point_that_looks_like_der_is_left_alone() {
        let point = [&[0x04, 63][..], &[7; 63]].concat();
        assert_eq!(bare_point(Curve::P256, &point).unwrap(), point);
        assert_eq!(bare_point(Curve::P256, &[&[0x04, 65][..], &point].concat()).unwrap(), point);
    }
}
