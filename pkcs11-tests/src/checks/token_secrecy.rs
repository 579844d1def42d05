//! Asks a token directly, logged in as the agent is, to give up one of the suite's keys.

use anyhow::{Context, bail, ensure};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use keyward_device::KeyId;
use keyward_device::pkcs11::Pkcs11Settings;

use crate::subject::{Subject, objects};

const RSA_PARTS: [AttributeType; 6] = [
    AttributeType::PrivateExponent,
    AttributeType::Prime1,
    AttributeType::Prime2,
    AttributeType::Exponent1,
    AttributeType::Exponent2,
    AttributeType::Coefficient,
];

pub async fn check(subject: &Subject, settings: &Pkcs11Settings, id: KeyId) -> anyhow::Result<()> {
    let session = subject.raw_session(settings).await?;
    let is_public =
        |object: &ObjectHandle| has(&session, *object, Attribute::Class(ObjectClass::PUBLIC_KEY));
    let key = objects(&session, id)?
        .into_iter()
        .find(|object| !is_public(object))
        .context("the key is not in the token")?;

    ensure!(has(&session, key, Attribute::Sensitive(true)), "it is not marked sensitive");
    ensure!(has(&session, key, Attribute::Extractable(false)), "it is marked extractable");
    for past in [
        Attribute::Local(false),
        Attribute::AlwaysSensitive(false),
        Attribute::NeverExtractable(false),
    ] {
        ensure!(!has(&session, key, past.clone()), "it has {past:?}");
    }
    for weakening in [Attribute::Extractable(true), Attribute::Sensitive(false)] {
        let _ = session.update_attributes(key, std::slice::from_ref(&weakening));
        ensure!(!has(&session, key, weakening.clone()), "it could be changed to {weakening:?}");
        // A session object, which goes when the session does.
        let copy = session.copy_object(key, &[Attribute::Token(false), weakening.clone()]);
        ensure!(
            !copy.is_ok_and(|copy| has(&session, copy, weakening.clone())),
            "it could be copied with {weakening:?}"
        );
    }
    cannot_be_read(&session, key)?;
    cannot_be_wrapped(&session, key)
}

fn cannot_be_read(session: &Session, key: ObjectHandle) -> anyhow::Result<()> {
    let parts: &[_] = if has(session, key, Attribute::KeyType(KeyType::RSA)) {
        &RSA_PARTS
    } else {
        &[AttributeType::Value]
    };
    for part in parts {
        ensure!(
            session.get_attributes(key, &[*part]).unwrap_or_default().is_empty(),
            "its {part} can be read"
        );
    }
    Ok(())
}

/// Where a mechanism wraps an extractable key, the refusal of this one must be about the key.
fn cannot_be_wrapped(session: &Session, key: ObjectHandle) -> anyhow::Result<()> {
    let aes = |extra| {
        session.generate_key(
            &Mechanism::AesKeyGen,
            &[Attribute::Token(false), Attribute::ValueLen(32.into()), extra],
        )
    };
    // A token that makes no wrapping key has nothing to wrap with.
    let Ok(wrapper) = aes(Attribute::Wrap(true)) else { return Ok(()) };
    let extractable = aes(Attribute::Extractable(true));
    for mechanism in
        [Mechanism::AesKeyWrapPad, Mechanism::AesKeyWrap, Mechanism::AesCbcPad([0; 16])]
    {
        let can_wrap = extractable
            .as_ref()
            .is_ok_and(|twin| session.wrap_key(&mechanism, wrapper, *twin).is_ok());
        match session.wrap_key(&mechanism, wrapper, key) {
            Ok(_) => bail!("it was wrapped out with {}", mechanism.mechanism_type()),
            Err(error) => ensure!(
                !can_wrap || is_about_the_key(&error),
                "wrapping failed for another reason than the key: {error}"
            ),
        }
    }
    Ok(())
}

fn is_about_the_key(error: &cryptoki::error::Error) -> bool {
    use cryptoki::error::{Error, RvError as Rv};
    matches!(
        error,
        Error::Pkcs11(
            Rv::KeyUnextractable
                | Rv::KeyNotWrappable
                | Rv::KeyFunctionNotPermitted
                | Rv::ActionProhibited
                | Rv::KeySizeRange,
            _
        )
    )
}

fn has(session: &Session, object: ObjectHandle, attribute: Attribute) -> bool {
    session
        .get_attributes(object, &[attribute.attribute_type()])
        .is_ok_and(|found| found == [attribute])
}
