//! Making, using and destroying signing keys.

use anyhow::ensure;
use keyward_base::random;
use keyward_device::{DeviceError, Driver, SigningKey};
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};
use keyward_pki::public_key::SignatureKind;
use tokio::task::JoinSet;

use crate::subject::Subject;

const CALLERS: usize = 8;
/// About one ECDSA signature in 128 has a short half, which is where encoders go wrong.
const SIGNATURES_EACH: usize = 50;

pub async fn generate(
    subject: &mut Subject,
    algorithm: KeyAlgorithm,
) -> anyhow::Result<SigningKey> {
    let id = subject.new_id();
    Ok(subject.device.generate_signing_key(id, algorithm).await?)
}

pub async fn sign(
    subject: &Subject,
    key: &SigningKey,
    algorithm: SigningAlgorithm,
) -> anyhow::Result<()> {
    let message = random::bytes::<100>();
    let signature = subject.device.sign(key, algorithm, &message).await?;
    ensure!(
        key.public_key.verifies(SignatureKind::Sha2(algorithm), &message, &signature),
        "the signature is wrong"
    );
    ensure!(
        !key.public_key.verifies(SignatureKind::Sha2(algorithm), &message[1..], &signature),
        "the signature fits another message"
    );
    Ok(())
}

pub async fn sign_as_usual(subject: &Subject, key: &SigningKey) -> anyhow::Result<()> {
    sign(subject, key, key.algorithm.usual_signing_algorithm()).await
}

pub async fn sign_concurrently(subject: &Subject, key: &SigningKey) -> anyhow::Result<()> {
    let mut callers = JoinSet::new();
    for _ in 0..CALLERS {
        let (device, key) = (subject.device.clone(), key.clone());
        callers.spawn(async move {
            for _ in 0..SIGNATURES_EACH {
                device
                    .sign(&key, key.algorithm.usual_signing_algorithm(), &random::bytes::<32>())
                    .await?;
            }
            Ok(())
        });
    }
    Ok(callers.join_all().await.into_iter().collect::<Result<(), DeviceError>>()?)
}

/// A TPM has room for only a few keys at once, so this finds leaked handles.
pub async fn alternate(subject: &Subject, keys: &[SigningKey]) -> anyhow::Result<()> {
    for key in keys.iter().cycle().take(keys.len() * 4) {
        sign_as_usual(subject, key).await?;
    }
    Ok(())
}

pub async fn destroy_one(subject: &mut Subject, other: &SigningKey) -> anyhow::Result<()> {
    let mut key = generate(subject, other.algorithm).await?;
    sign_as_usual(subject, &key).await?;
    subject.destroy(key.id).await?;
    if matches!(subject.driver, Driver::Tpm(_)) {
        // A TPM key ends with its blob. What remains to show is that the TPM has kept no copy.
        key.blob.clear();
    }
    let outcome =
        subject.device.sign(&key, key.algorithm.usual_signing_algorithm(), b"message").await;
    ensure!(
        matches!(outcome, Err(DeviceError::KeyMissing(_))),
        "the destroyed key gave {outcome:?}"
    );
    sign_as_usual(subject, other).await
}
