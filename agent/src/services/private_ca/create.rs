//! CreateCertificateAuthority.

use keyward_device::Device;
use keyward_pki::csr::Csr;
use keyward_pki::pem::{self, Label};

use super::authority::{Authority, Settings};
use super::queries::idempotency::Idempotency;
use super::wire::{self, RevocationConfiguration, SecurityStandard, UsageMode};
use super::{PrivateCa, names, tagging};
use crate::aws::ApiError;
use crate::aws::tags::Tags;
use crate::keys::registry::Held;
use crate::services::{Call, Resource};

/// On a new CA, this tag names the device for its key.
pub const DEVICE_TAG: &str = "keyward:device";

impl PrivateCa {
    /// Makes the key and signs the CSR with it, so a CA that exists has a key that works.
    pub(super) async fn create(
        &self,
        call: &Call,
        request: wire::Create,
    ) -> Result<wire::Created, ApiError> {
        let tags = request.tags.as_deref().map(tagging::checked).transpose();
        // This operation has no TooManyTagsException.
        let tags = tags
            .map_err(|error| ApiError { code: tagging::INVALID_TAG, ..error })?
            .unwrap_or_default();
        call.authorize(&Resource::any().with_request_tags(&tags)).await?;

        let configuration = request.certificate_authority_configuration;
        let (key_algorithm, signing_algorithm) =
            (configuration.key_algorithm, configuration.signing_algorithm);
        if !key_algorithm.can_sign(signing_algorithm) {
            return Err(ApiError::constraint(format!(
                "SigningAlgorithm: an {key_algorithm} key cannot sign with {signing_algorithm}"
            )));
        }
        let subject = configuration
            .subject
            .to_name()
            .map_err(|error| ApiError::constraint(format!("Subject: {error}")))?;
        let extensions = names::requested_by_authority(configuration.csr_extensions.as_ref());
        let extensions =
            extensions.map_err(|error| ApiError::constraint(format!("CsrExtensions: {error}")))?;
        let revocation = RevocationConfiguration::disabled()
            .with(self.check_revocation(request.revocation_configuration)?);
        let device = self.device_for(&tags)?;
        let settings = Settings {
            r#type: request.certificate_authority_type,
            configuration,
            usage_mode: request.usage_mode.unwrap_or(UsageMode::GeneralPurpose),
            security_standard: self
                .security_standard(device, request.key_storage_security_standard)?,
        };

        let idempotency =
            Idempotency::new(call, &call.region, request.idempotency_token.as_deref())?;
        let lookup = idempotency.clone();
        let create = |key_id| async move {
            let key = device.generate_signing_key(key_id, key_algorithm).await?;
            let csr = Csr::prepare(&subject, &key.public_key, &extensions, signing_algorithm)
                .map_err(ApiError::internal)?;
            let csr = pem::encode(Label::Request, &device.sign_document(&key, csr).await?);
            let authority = Authority::new(
                call,
                Held { device: device.name().to_owned(), key },
                settings,
                revocation,
                tags,
                csr,
            );
            self.core
                .store
                .write(move |tx| {
                    // A twin of this request may have finished meanwhile. This key is then destroyed.
                    if let Some(id) = idempotency.earlier_result(tx)? {
                        return Ok(id);
                    }
                    authority.insert(tx)?;
                    idempotency.remember(tx, &authority.id)?;
                    Ok::<_, ApiError>(authority.id)
                })
                .await
        };
        let id = match self.core.store.read(move |tx| lookup.earlier_result(tx)).await? {
            Some(id) => id,
            None => self.core.keys.create_key(device, create).await?,
        };
        let certificate_authority_arn = self.arn_of(&call.region, &id);
        call.trail.set_resource(&certificate_authority_arn);
        call.trail.note("device", device.name());
        Ok(wire::Created { certificate_authority_arn })
    }

    pub(super) fn device_for(&self, tags: &Tags) -> Result<&Device, ApiError> {
        let devices = self.core.keys.devices();
        let Some(name) = tags.get(DEVICE_TAG) else { return Ok(devices.default_device()) };
        devices
            .named(name)
            .map_err(|error| ApiError::new(tagging::INVALID_TAG, format!("{DEVICE_TAG}: {error}")))
    }

    /// The agent cannot know what a device is certified to, so it repeats only what it was told.
    fn security_standard(
        &self,
        device: &Device,
        wanted: Option<SecurityStandard>,
    ) -> Result<Option<SecurityStandard>, ApiError> {
        match (wanted, self.options.security_standards.get(device.name()).copied()) {
            (None, declared) => Ok(declared),
            (Some(SecurityStandard::FipsLevel2), Some(SecurityStandard::FipsLevel3)) => Ok(wanted),
            (_, declared) if declared == wanted => Ok(wanted),
            (Some(wanted), _) => Err(ApiError::constraint(format!(
                "KeyStorageSecurityStandard: the configuration does not say that device {:?} meets {wanted}",
                device.name()
            ))),
        }
    }
}
