//! Keys and certificates that a URI names in a workload's token. Nothing here changes the token.

use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, anyhow, bail};
use cryptoki::context::Pkcs11;
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::{Slot, TokenInfo};
use cryptoki::types::RawAuthPin;
use keyward_base::secret::SecretBytes;
use keyward_pki::algorithm::Hash;
use keyward_pki::certificate::Certificate;
use keyward_pki::public_key::KeyKind;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::failure::describe;
use super::module::Module;
use super::{TokenUri, objects, signing};
use crate::CredentialSource;
use crate::workload::{Access, Prompt, plain_algorithm};

const DEFAULT_MODULE: &str = "p11-kit-proxy.so";

type Verifier<'a> = &'a dyn Fn(&[u8]) -> bool;

#[derive(Clone)]
pub struct ObjectUri {
    token: TokenUri,
    id: Option<Vec<u8>>,
    label: Option<Vec<u8>>,
    pin: Option<SecretBytes>,
}

pub struct FoundCertificate {
    pub certificate: Certificate,
    /// Names it alone, and holds no PIN.
    pub uri: String,
    /// Finds its key when no other URI is given.
    pub key: ObjectUri,
    /// Its issuers, as far as the token has them.
    pub chain: Vec<Certificate>,
}

impl ObjectUri {
    pub fn is_one(text: &str) -> bool {
        text.get(..7).is_some_and(|scheme| scheme.eq_ignore_ascii_case("pkcs11:"))
    }

    /// Takes from the certificate's URI what this one leaves out.
    pub fn completed_by(mut self, other: &Self) -> Self {
        if self.pin.is_none() && self.token.pin_source.is_none() {
            (self.pin, self.token.pin_source) = (other.pin.clone(), other.token.pin_source.clone());
        }
        self.token.complete_with(&other.token);
        self
    }

    fn given_pin(&self) -> anyhow::Result<Option<SecretBytes>> {
        let from_file = || {
            self.token
                .pin_source
                .clone()
                .map(|path| CredentialSource::File(path).read())
                .transpose()
        };
        Ok(self.pin.clone().map_or_else(from_file, |pin| Ok(Some(pin)))?)
    }

    fn with_module<T>(
        &self,
        access: &Access,
        work: impl FnOnce(&Pkcs11) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let module = Module::at(
            access
                .pkcs11_module
                .as_deref()
                .or(self.token.module_path.as_deref())
                .unwrap_or(Path::new(DEFAULT_MODULE)),
        );
        let outcome = work(&module.enter()?.context);
        outcome.map_err(|error| {
            error.downcast::<Error>().map_or_else(
                |other| other,
                |error| anyhow!("the token failed: {}", describe(&error)),
            )
        })
    }

    fn find(&self, session: &Session, class: ObjectClass) -> Result<Vec<ObjectHandle>, Error> {
        session.find_objects(
            &[
                Some(Attribute::Class(class)),
                self.id.clone().map(Attribute::Id),
                self.label.clone().map(Attribute::Label),
            ]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>(),
        )
    }
}

impl FromStr for ObjectUri {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (mut uri, mut rest) =
            (Self { token: TokenUri::default(), id: None, label: None, pin: None }, Vec::new());
        for (name, value) in super::uri::attributes(text).map_err(|cause| anyhow!(cause))? {
            let bytes = percent_decode_str(value).collect::<Vec<_>>();
            match name {
                "id" => uri.id = Some(bytes),
                "object" => uri.label = Some(bytes),
                "pin-value" => uri.pin = Some(bytes.into()),
                // AWS's helper ignores these, so URIs in use have them.
                "type" | "module-name" => {}
                "slot-id" if value == "0" => {}
                _ => rest.push((name, value)),
            }
        }
        Ok(Self { token: TokenUri::from_attributes(rest).map_err(|cause| anyhow!(cause))?, ..uri })
    }
}

/// Searches every matching token. It logs in only if that finds nothing, and there is one token and a PIN.
pub fn certificates(uri: &ObjectUri, access: &Access) -> anyhow::Result<Vec<FoundCertificate>> {
    uri.with_module(access, |context| {
        let (tokens, mut found) =
            (uri.token.matching_tokens(context).map_err(|cause| anyhow!(cause))?, Vec::new());
        for (slot, token) in &tokens {
            let session = open(context, *slot)?;
            if tokens.len() == 1
                && uri.find(&session, ObjectClass::CERTIFICATE)?.is_empty()
                && uri.given_pin()?.is_some()
            {
                log_in(&session, token, uri, access)?;
            }
            let all = session.find_objects(&[Attribute::Class(ObjectClass::CERTIFICATE)])?;
            let all: Vec<_> = all
                .into_iter()
                .filter_map(|handle| read_certificate(&session, handle))
                .map(|(certificate, ..)| certificate)
                .collect();
            for (certificate, id, label) in uri
                .find(&session, ObjectClass::CERTIFICATE)?
                .into_iter()
                .filter_map(|handle| read_certificate(&session, handle))
            {
                let encoded = |bytes: &[u8]| percent_encode(bytes, NON_ALPHANUMERIC).to_string();
                let all_encoded: String = id.iter().map(|byte| format!("%{byte:02X}")).collect();
                found.push(FoundCertificate {
                    uri: format!(
                        "pkcs11:serial={};token={};id={all_encoded};object={};type=cert",
                        encoded(token.serial_number().as_bytes()),
                        encoded(token.label().as_bytes()),
                        encoded(&label)
                    ),
                    key: ObjectUri {
                        token: uri.token.narrowed_to(token),
                        label: None,
                        id: Some(id).filter(|id| !id.is_empty()),
                        pin: uri.pin.clone(),
                    },
                    chain: issuers(&certificate, &all),
                    certificate,
                });
            }
        }
        Ok(found)
    })
}

/// If several keys match, `verifies` picks the one that belongs to the certificate.
pub fn sign(
    uri: &ObjectUri,
    hash: Hash,
    message: &[u8],
    access: &Access,
    verifies: Option<Verifier<'_>>,
) -> anyhow::Result<Vec<u8>> {
    uri.with_module(access, |context| {
        let (slot, token) = uri.token.find_token(context).map_err(|cause| anyhow!(cause))?;
        let session = open(context, slot)?;
        log_in(&session, &token, uri, access)?;
        let keys = uri.find(&session, ObjectClass::PRIVATE_KEY)?;
        if keys.len() > 1 && verifies.is_none() {
            bail!("several keys match the URI; add id= or object=");
        }
        let mut outcome =
            Err(anyhow!("token {:?} holds no private key that matches the URI", token.label()));
        for key in keys {
            outcome = sign_with(&session, &token, key, hash, message, access);
            if outcome
                .as_ref()
                .is_ok_and(|signature| verifies.is_none_or(|verifies| verifies(signature)))
            {
                break;
            }
        }
        outcome
    })
}

fn sign_with(
    session: &Session,
    token: &TokenInfo,
    key: ObjectHandle,
    hash: Hash,
    message: &[u8],
    access: &Access,
) -> anyhow::Result<Vec<u8>> {
    let kind = objects::key_kind(session, key)?
        .context("the key is neither RSA nor on P-256, P-384 or P-521")?;
    if session.get_attributes(key, &[AttributeType::AlwaysAuthenticate])?
        != [Attribute::AlwaysAuthenticate(true)]
    {
        return Ok(signing::sign_digest(
            session,
            key,
            kind,
            plain_algorithm(kind, hash),
            hash.digest(message).as_ref(),
        )
        .map_err(crate::DeviceError::from)?);
    }
    // The second login comes between the steps of a signature, so the token must do the hashing.
    let mechanism = match (kind, hash) {
        (KeyKind::Rsa, Hash::Sha256) => Mechanism::Sha256RsaPkcs,
        (KeyKind::Rsa, Hash::Sha384) => Mechanism::Sha384RsaPkcs,
        (KeyKind::Rsa, Hash::Sha512) => Mechanism::Sha512RsaPkcs,
        (_, Hash::Sha256) => Mechanism::EcdsaSha256,
        (_, Hash::Sha384) => Mechanism::EcdsaSha384,
        (_, Hash::Sha512) => Mechanism::EcdsaSha512,
    };
    match session.sign_init(&mechanism, key) {
        Err(Error::Pkcs11(RvError::MechanismInvalid, _)) => bail!(
            "the key wants a PIN for each signature, which needs {}, and the token lacks that",
            mechanism.mechanism_type()
        ),
        outcome => outcome?,
    }
    let (reused, identity) = (
        access.passwords.accepted(&pin_name(token)).filter(|_| access.reuse_pin),
        format!("key of {}", token.serial_number()),
    );
    let prompt = Prompt {
        what: "the PIN of the key",
        given: reused.as_ref(),
        lockable: Some(identity.as_bytes()),
    };
    access.passwords.unlock(prompt, |pin| send_pin(session, UserType::ContextSpecific, pin))?;
    session.sign_update(message)?;
    let signature = session.sign_final()?;
    Ok(if kind == KeyKind::Rsa { signature } else { signing::encode_ecdsa(&signature)? })
}

fn open(context: &Pkcs11, slot: Slot) -> Result<Session, Error> {
    context.open_ro_session(slot).or_else(|_| context.open_rw_session(slot))
}

fn log_in(
    session: &Session,
    token: &TokenInfo,
    uri: &ObjectUri,
    access: &Access,
) -> anyhow::Result<()> {
    let given = uri.given_pin()?;
    if !token.login_required() && given.is_none() {
        return Ok(());
    }
    if token.user_pin_locked() || token.user_pin_final_try() {
        bail!(
            "token {:?} is locked, or one more wrong PIN would lock it; log in once with the \
             vendor's tool",
            token.label()
        );
    }
    let prompt = Prompt {
        what: &pin_name(token),
        given: given.as_ref(),
        lockable: Some(token.serial_number().as_bytes()),
    };
    access.passwords.unlock(prompt, |pin| send_pin(session, UserType::User, pin))
}

fn send_pin(session: &Session, user: UserType, pin: &SecretBytes) -> anyhow::Result<Option<()>> {
    match session.login_with_raw(user, &RawAuthPin::new(Box::new(pin.expose().to_vec()))) {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(Some(())),
        Err(error @ Error::Pkcs11(code, _))
            if super::failure::is_absence(code)
                || matches!(
                    code,
                    RvError::DeviceError | RvError::DeviceMemory | RvError::HostMemory
                ) =>
        {
            Err(error.into())
        }
        // Some tokens report a wrong PIN as a general error.
        Err(_) => Ok(None),
    }
}

fn pin_name(token: &TokenInfo) -> String {
    format!("the PIN of token {:?}", token.label())
}

/// With its id and label. One that cannot be read is not the one that is wanted.
fn read_certificate(
    session: &Session,
    handle: ObjectHandle,
) -> Option<(Certificate, Vec<u8>, Vec<u8>)> {
    match &session
        .get_attributes(handle, &[AttributeType::Value, AttributeType::Id, AttributeType::Label])
        .ok()?[..]
    {
        [Attribute::Value(der), Attribute::Id(id), Attribute::Label(label)] => {
            Some((Certificate::from_der(der.clone()).ok()?, id.clone(), label.clone()))
        }
        _ => None,
    }
}

/// Without the root, which the server has.
fn issuers(leaf: &Certificate, all: &[Certificate]) -> Vec<Certificate> {
    let issuer_of = |below: &Certificate| {
        all.iter().find(|other| {
            !other.is_self_issued()
                && below.issuer.matches(&other.subject)
                && below.is_signed_by(&other.public_key).unwrap_or(false)
        })
    };
    std::iter::successors(issuer_of(leaf), |below| issuer_of(below)).take(5).cloned().collect()
}
