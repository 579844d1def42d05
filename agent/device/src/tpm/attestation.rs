//! A host's side of attestation. Each call lets go of the TPM, whose keys here are derived anew.

use anyhow::Context as _;
use keyward_base::named_enum;
use keyward_base::secret::SecretBytes;
use keyward_pki::tpm::{Certification, Credential};
use tss_esapi::abstraction::{AsymmetricAlgorithmSelection as Selection, ek};
use tss_esapi::constants::SessionType;
use tss_esapi::handles::{AuthHandle, KeyHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::key_bits::RsaKeyBits;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{Public, SignatureScheme, SymmetricDefinition};
use tss_esapi::traits::Marshall;

use super::templates;
use super::workload::{Open, TpmKey, explain};
use crate::workload::Access;

const EMPTY_PASSWORD: Option<AuthSession> = Some(AuthSession::Password);

named_enum! {
    /// The standard endorsement keys, the most widespread first.
    pub enum EndorsementKind {
        Rsa2048 = "RSA_2048",
        P256 = "EC_prime256v1",
        P384 = "EC_secp384r1",
        Rsa3072 = "RSA_3072",
    }
}

pub struct Endorsement {
    pub kind: EndorsementKind,
    /// A `TPMT_PUBLIC`.
    pub public_area: Vec<u8>,
    pub certificate: Option<Vec<u8>>,
}

impl EndorsementKind {
    fn selection(self) -> Selection {
        match self {
            Self::Rsa2048 => Selection::Rsa(RsaKeyBits::Rsa2048),
            Self::Rsa3072 => Selection::Rsa(RsaKeyBits::Rsa3072),
            Self::P256 => Selection::Ecc(EccCurve::NistP256),
            Self::P384 => Selection::Ecc(EccCurve::NistP384),
        }
    }
}

/// The endorsement key of this kind, or else each that the TPM can make. Fails if there is none.
pub fn endorsements(
    kind: Option<EndorsementKind>,
    access: &Access,
) -> anyhow::Result<Vec<Endorsement>> {
    let (mut tpm, mut found, mut failure) = (Open::connect(access)?, Vec::new(), None);
    for wanted in
        EndorsementKind::ALL.iter().copied().filter(|one| kind.is_none_or(|kind| kind == *one))
    {
        let stored = ek::retrieve_ek_pubcert(&mut tpm.context, wanted.selection());
        let certificate = stored.ok().map(without_padding);
        // A chip can take minutes to derive this one.
        if wanted == EndorsementKind::Rsa3072 && kind.is_none() && certificate.is_none() {
            continue;
        }
        match tpm.endorsement_key(wanted) {
            Ok((handle, public)) => {
                tpm.context.flush_context(handle.into()).map_err(explain)?;
                found.push(Endorsement {
                    kind: wanted,
                    public_area: public.marshall()?,
                    certificate,
                });
            }
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    failure
        .filter(|_| found.is_empty())
        .map_or(Ok(found), |error| Err(error.context("the TPM gives no endorsement key")))
}

/// As a `TPMT_PUBLIC`.
pub fn attestation_key(access: &Access) -> anyhow::Result<Vec<u8>> {
    Ok(Open::connect(access)?.primary(templates::attestation_key()?)?.1.marshall()?)
}

/// Recovers the secret that was encrypted for this endorsement key and the attestation key.
pub fn activate(
    kind: EndorsementKind,
    credential: Credential,
    access: &Access,
) -> anyhow::Result<SecretBytes> {
    let mut tpm = Open::connect(access)?;
    let (endorsement, public) = tpm.endorsement_key(kind)?;
    let attestation = tpm.primary(templates::attestation_key()?)?.0;
    let session = match public.object_attributes().user_with_auth() {
        true => EMPTY_PASSWORD,
        false => Some(tpm.endorsement_policy()?),
    };
    let (blob, seed) = (credential.blob.try_into()?, credential.encrypted_seed.try_into()?);
    let secret = tpm.context.execute_with_sessions((EMPTY_PASSWORD, session, None), |context| {
        context.activate_credential(attestation, endorsement, blob, seed)
    });
    Ok(secret
        .map_err(explain)
        .context("the TPM cannot answer the challenge")?
        .value()
        .to_vec()
        .into())
}

/// Has the attestation key vouch for `key`.
pub fn certify(key: &TpmKey, nonce: &[u8], access: &Access) -> anyhow::Result<Certification> {
    let mut tpm = Open::connect(access)?;
    let (key, public) = tpm.load(key)?;
    let (signer, nonce) = (tpm.primary(templates::attestation_key()?)?.0, nonce.try_into()?);
    let certified =
        tpm.context.execute_with_sessions((EMPTY_PASSWORD, EMPTY_PASSWORD, None), |context| {
            context.certify(key.into(), signer, nonce, SignatureScheme::Null)
        });
    let (statement, signature) =
        certified.map_err(explain).context("the TPM cannot certify the key")?;
    Ok(Certification {
        public_area: public.marshall()?,
        statement: statement.marshall()?,
        signature: signature.marshall()?,
    })
}

impl Open {
    fn endorsement_key(&mut self, kind: EndorsementKind) -> anyhow::Result<(KeyHandle, Public)> {
        self.primary(ek::create_ek_public_from_default_template_2(kind.selection(), None)?)
    }

    fn primary(&mut self, template: Public) -> anyhow::Result<(KeyHandle, Public)> {
        let created = self.context.execute_with_session(EMPTY_PASSWORD, |context| {
            context.create_primary(Hierarchy::Endorsement, template, None, None, None, None)
        });
        created.map(|created| (created.key_handle, created.out_public)).map_err(explain)
    }

    /// The older endorsement keys work only for one who shows the hierarchy's password in this way.
    fn endorsement_policy(&mut self) -> anyhow::Result<AuthSession> {
        let (cipher, hash) = (SymmetricDefinition::Null, HashingAlgorithm::Sha256);
        let session =
            self.context.start_auth_session(None, None, None, SessionType::Policy, cipher, hash);
        let session = session.map_err(explain)?.context("the TPM started no session")?;
        let (policy, (nonce, command, reference)) = (session.try_into()?, Default::default());
        let shown = self.context.execute_with_session(EMPTY_PASSWORD, |context| {
            context.policy_secret(policy, AuthHandle::Endorsement, nonce, command, reference, None)
        });
        shown.map(|_| session).map_err(explain)
    }
}

/// A certificate's place in the TPM may be longer than the certificate.
fn without_padding(mut der: Vec<u8>) -> Vec<u8> {
    if let [0x30, 0x82, high, low, ..] = der[..] {
        der.truncate(4 + usize::from(u16::from_be_bytes([high, low])));
    }
    der
}
