//! Making a CA, with a new key.

use keyward_device::Device;
use keyward_pki::csr::Csr;
use keyward_pki::extension::Extensions;
use keyward_pki::name::Name;
use keyward_pki::pem;
use keyward_pki::pem::Label;
use keyward_store::Tx;

use super::authority::Authority;
use super::queries::idempotency::Idempotency;
use super::{Authorities, Identity, RevocationSettings, SecurityStandard, Settings, names};
use crate::call::{Authorized, Call, Resource};
use crate::keys::registry::Held;
use crate::tags::Tags;
use crate::{Error, ErrorKind};

/// On a new CA, this tag names the device for its key.
pub const DEVICE_TAG: &str = "keyward:device";

pub struct NewAuthority {
    pub settings: Settings,
    pub revocation: RevocationSettings,
    pub idempotency_token: Option<String>,
}

impl Authorities {
    pub async fn authorize_creation<'a>(
        &self,
        call: &'a Call,
        tags: Tags,
    ) -> Result<Authorized<'a, Tags>, Error> {
        Ok(call.authorize(Resource::any().with_request_tags(&tags)).await?.on(tags))
    }

    /// Returns the ARN. It signs the CSR with the new key, so a CA that exists has a key that works.
    pub async fn create(
        &self,
        allowed: Authorized<'_, Tags>,
        new: NewAuthority,
    ) -> Result<String, Error> {
        let (call, mut settings) = (allowed.call(), new.settings);
        let Identity { key_algorithm, signing_algorithm, .. } = settings.identity;
        let (subject, extensions) = csr_content(&settings.identity)?;
        let revocation =
            RevocationSettings::disabled().with(self.check_revocation(new.revocation)?);
        let device = self.device_for(&allowed)?;
        settings.security_standard = self.security_standard(device, settings.security_standard)?;
        let idempotency = Idempotency::new(call, &call.region, new.idempotency_token.as_deref())?;

        let lookup = idempotency.clone();
        let create = |key_id| async move {
            let key = device.generate_signing_key(key_id, key_algorithm).await?;
            let csr = Csr::prepare(&subject, &key.public_key, &extensions, signing_algorithm)
                .map_err(Error::internal)?;
            let csr = pem::encode(Label::Request, &device.sign_document(&key, csr).await?);
            let key = Held { device: device.name().to_owned(), key };
            let authority = Authority::new(call, key, settings, revocation, allowed.clone(), csr);
            allowed.commit(move |tx, _| insert_once(tx, authority, &idempotency)).await
        };
        let id = match self.core.store.read(move |tx| lookup.earlier_result(tx)).await? {
            Some(id) => id,
            None => self.core.keys.create_key(device, create).await?,
        };
        let arn = self.arn_of(&call.region, &id);
        call.trail.set_resource(&arn);
        call.trail.note("device", device.name());
        Ok(arn)
    }

    pub(super) fn device_for(&self, tags: &Tags) -> Result<&Device, Error> {
        let devices = self.core.keys.devices();
        let Some(name) = tags.get(DEVICE_TAG) else { return Ok(devices.default_device()) };
        devices
            .named(name)
            .map_err(|error| Error::new(ErrorKind::InvalidTag, format!("{DEVICE_TAG}: {error}")))
    }

    /// The agent cannot know what a device is certified to, so it repeats only what it was told.
    fn security_standard(
        &self,
        device: &Device,
        wanted: Option<SecurityStandard>,
    ) -> Result<Option<SecurityStandard>, Error> {
        match (wanted, self.options.security_standards.get(device.name()).copied()) {
            (None, declared) => Ok(declared),
            (Some(SecurityStandard::FipsLevel2), Some(SecurityStandard::FipsLevel3)) => Ok(wanted),
            (_, declared) if declared == wanted => Ok(wanted),
            (Some(wanted), _) => Err(Error::invalid(format!(
                "KeyStorageSecurityStandard: the configuration does not say that device {:?} \
                 meets {wanted}",
                device.name()
            ))),
        }
    }
}

fn csr_content(identity: &Identity) -> Result<(Name, Extensions), Error> {
    let Identity { key_algorithm, signing_algorithm, subject, csr_extensions } = identity;
    if !key_algorithm.can_sign(*signing_algorithm) {
        return Err(Error::invalid(format!(
            "SigningAlgorithm: an {key_algorithm} key cannot sign with {signing_algorithm}"
        )));
    }
    let subject = subject.to_name().map_err(|error| Error::invalid(format!("Subject: {error}")))?;
    let extensions = names::requested_by_authority(csr_extensions.as_ref())
        .map_err(|error| Error::invalid(format!("CsrExtensions: {error}")))?;
    Ok((subject, extensions))
}

/// A twin of this request may have finished meanwhile. This one's key is then destroyed.
fn insert_once(
    tx: &Tx<'_>,
    authority: Authority,
    idempotency: &Idempotency,
) -> Result<String, Error> {
    if let Some(id) = idempotency.earlier_result(tx)? {
        return Ok(id);
    }
    authority.insert(tx)?;
    idempotency.remember(tx, &authority.id)?;
    Ok(authority.id)
}
