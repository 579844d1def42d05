//! A TPM has no command that reads a private key. Its one way out is duplication, which the
//! key's attributes forbid, and the TPM must refuse a blob in which they have been changed.

use anyhow::{Context, anyhow, bail, ensure};
use hsm_sim::Swtpm;
use keyward_device::tpm::{KeyBlob, TpmSettings};
use keyward_device::{Device, DeviceError, Driver, KeyId, SigningKey, WrappingKey};
use tss_esapi::attributes::ObjectAttributesBuilder;
use tss_esapi::structures::Public;

use super::wrapping::Wrapped;
use crate::subject::Subject;

pub async fn check_signing_key(subject: &Subject, key: &SigningKey) -> anyhow::Result<()> {
    check(subject, &key.blob, async |device, blob| {
        // A new id, so that the TPM must load the blob.
        let key = SigningKey { id: KeyId::random(), blob, ..key.clone() };
        device.sign(&key, key.algorithm.usual_signing_algorithm(), b"message").await.map(drop)
    })
    .await
}

pub async fn check_wrapping_key(subject: &Subject, wrapped: &Wrapped) -> anyhow::Result<()> {
    check(subject, &wrapped.key.blob, async |device, blob| {
        device
            .unwrap(
                &WrappingKey { id: KeyId::random(), blob, ..wrapped.key.clone() },
                &wrapped.blob,
            )
            .await
            .map(drop)
    })
    .await
}

async fn check(
    subject: &Subject,
    stored: &[u8],
    use_key: impl AsyncFn(&Device, Vec<u8>) -> Result<(), DeviceError>,
) -> anyhow::Result<()> {
    let mut blob = KeyBlob::from_der(stored).context("its blob cannot be read")?;
    let attributes = blob.public.object_attributes();
    ensure!(attributes.fixed_tpm() && attributes.fixed_parent(), "it is not fixed to this TPM");
    ensure!(attributes.sensitive_data_origin(), "it was not made in the TPM");
    ensure!(
        blob.public.auth_policy().is_empty(),
        "it has a policy, which could authorize duplication"
    );
    use_key(&subject.device, blob.to_der()?).await?;

    let (Public::Rsa { object_attributes, .. }
    | Public::Ecc { object_attributes, .. }
    | Public::KeyedHash { object_attributes, .. }) = &mut blob.public
    else {
        bail!("it is of an unexpected type")
    };
    let movable = ObjectAttributesBuilder::new()
        .with_sensitive_data_origin(true)
        .with_user_with_auth(true)
        .with_no_da(true)
        .with_sign_encrypt(true);
    *object_attributes = movable.build()?;
    let outcome = use_key(&subject.device, blob.to_der()?).await;
    ensure!(
        matches!(outcome, Err(DeviceError::KeyMissing(_))),
        "with duplication allowed in its blob, it gave {outcome:?}"
    );

    if subject.swtpm.is_some() {
        let other = Swtpm::temporary()?;
        let driver = Driver::Tpm(TpmSettings::new(&other.tcti()).map_err(|cause| anyhow!(cause))?);
        let device = Device::start("other", &driver.into(), other.state_dir())?;
        let outcome = use_key(&device, stored.to_vec()).await;
        device.close().await;
        ensure!(
            matches!(outcome, Err(DeviceError::KeyMissing(_))),
            "in another TPM it gave {outcome:?}"
        );
    }
    Ok(())
}
