//! Adopting a CA whose key is already in a device.

use const_oid::db::rfc4519;
use keyward_device::{Device, DeviceError, Located, SigningKey};
use keyward_pki::algorithm::SigningAlgorithm;
use keyward_pki::certificate::Certificate;
use keyward_pki::chain::Chain;
use keyward_pki::csr::Csr;
use keyward_pki::name::Name;
use keyward_pki::pem;
use keyward_pki::pem::Label;
use keyward_store::Tx;
use serde_json::json;

use super::authority::Authority;
use super::import::{check_can_sign_crls, import_refusal, malformed};
use super::names::Subject;
use super::{Authorities, AuthorityType, Identity, RevocationSettings, Settings, UsageMode, names};
use crate::call::Authorized;
use crate::keys::registry;
use crate::keys::registry::Held;
use crate::tags::Tags;
use crate::{Error, ErrorKind};

pub struct Adoption {
    /// Where the key is in its device.
    pub key: String,
    /// The CA's certificate and its chain, in any order, as PEM or DER.
    pub certificates: Vec<Vec<u8>>,
    pub signing_algorithm: Option<SigningAlgorithm>,
    pub revocation: RevocationSettings,
}

impl Authorities {
    /// The key gets a new id in the agent's records, so no deletion can ever name the real object.
    pub async fn adopt(
        &self,
        allowed: Authorized<'_, Tags>,
        request: Adoption,
    ) -> Result<String, Error> {
        let (call, mut pool) = (allowed.call(), Vec::new());
        for input in &request.certificates {
            let unreadable = |fault| malformed(format!("a certificate cannot be read: {fault}"));
            pool.extend(Certificate::parse_chain(input).map_err(unreadable)?);
        }
        let chain = Chain::adopt(pool, call.now).map_err(import_refusal)?;
        let (subject, public_key) =
            (chain.certificate().subject.clone(), chain.certificate().public_key.clone());
        call.trail.note("subject", &subject);

        let algorithm = public_key.key_algorithm().ok_or_else(|| {
            Error::invalid(
                "a CA's key must be RSA of 2048, 3072 or 4096 bits, P-256, P-384 or P-521",
            )
        })?;
        // Keys are compared by their bytes, so another spelling would pass for another key.
        if !public_key.has_usual_encoding() {
            return Err(malformed(
                "the certificate's key must be an uncompressed point, or RSA with a NULL parameter",
            ));
        }
        let signing_algorithm =
            request.signing_algorithm.unwrap_or(algorithm.usual_signing_algorithm());
        let revocation =
            RevocationSettings::disabled().with(self.check_revocation(request.revocation)?);
        let device = self.device_for(&allowed)?;
        let settings = Settings {
            kind: if chain.parents().is_empty() {
                AuthorityType::Root
            } else {
                AuthorityType::Subordinate
            },
            identity: Identity {
                key_algorithm: algorithm,
                signing_algorithm,
                subject: shown_subject(&subject),
                csr_extensions: None,
            },
            usage_mode: UsageMode::GeneralPurpose,
            // Nothing is known of where the key has been.
            security_standard: None,
        };
        let csr = Csr::prepare(
            &subject,
            &public_key,
            &names::requested_by_authority(None).map_err(Error::internal)?,
            signing_algorithm,
        )
        .map_err(Error::internal)?;
        let blob = self.locate_unowned(device, &request.key).await?;
        let adopt = |id| async move {
            let key = SigningKey { id, algorithm, public_key, blob };
            let csr = device.sign_document(&key, csr).await.map_err(unusable_key)?;
            let (key, csr) =
                (Held { device: device.name().to_owned(), key }, pem::encode(Label::Request, &csr));
            let authority = Authority {
                chain: Some(chain),
                ..Authority::new(call, key, settings, revocation, allowed.clone(), csr)
            };
            check_can_sign_crls(&authority).map_err(malformed)?;
            allowed.commit(move |tx, _| insert_unless_key_is_used(tx, authority)).await
        };
        let id = self.core.keys.create_key(device, adopt).await?;
        self.publish_crl_now(&id).await;
        let arn = self.arn_of(&call.region, &id);
        call.trail.set_resource(&arn);
        Ok(arn)
    }

    /// Refuses a key that the agent has on record, which it may be about to destroy.
    ///
    /// A record is removed only after its key, so a key that signs after this check will stay.
    async fn locate_unowned(&self, device: &Device, place: &str) -> Result<Vec<u8>, Error> {
        let Located { blob, id } = device.locate(place).await.map_err(unusable_key)?;
        if let Some(id) = id
            && self.core.store.read(move |tx| registry::has_record(tx, id)).await?
        {
            return Err(key_in_use());
        }
        Ok(blob)
    }
}

fn insert_unless_key_is_used(tx: &Tx<'_>, authority: Authority) -> Result<String, Error> {
    // Otherwise this would be a way round another CA's policy.
    if registry::has_public_key(tx, &authority.key.key.public_key)? {
        return Err(key_in_use());
    }
    authority.insert(tx)?;
    authority.save(tx, authority.created_at)?;
    Ok(authority.id)
}

fn key_in_use() -> Error {
    Error::new(
        ErrorKind::Conflict,
        "the agent already uses that key, perhaps for a CA that is deleted or retained, or is \
         about to destroy it",
    )
}

fn unusable_key(error: DeviceError) -> Error {
    match error {
        DeviceError::Busy | DeviceError::Unavailable(_) => error.into(),
        DeviceError::KeyMissing(_) => Error::invalid("Key: the device does not hold that key"),
        DeviceError::WrongSignature(_) => {
            Error::invalid("Key: it does not belong to the certificate")
        }
        other => Error::invalid(format!("Key: {other}")),
    }
}

/// For Describe. What is signed always has the certificate's own bytes.
fn shown_subject(name: &Name) -> Subject {
    let members = [
        ("CommonName", rfc4519::CN),
        ("Organization", rfc4519::O),
        ("OrganizationalUnit", rfc4519::OU),
        ("Country", rfc4519::C),
        ("State", rfc4519::ST),
        ("Locality", rfc4519::L),
    ];
    members.into_iter().fold(Subject::default(), |subject, (member, oid)| {
        let mut longer = json!(subject);
        longer[member] = json!(name.values(oid).next());
        serde_json::from_value(longer).unwrap_or(subject)
    })
}
