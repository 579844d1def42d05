//! Wrapping data keys.

use anyhow::ensure;
use keyward_base::secret::SecretBytes;
use keyward_device::{DataKey, DeviceError, WrappingKey};

use crate::subject::Subject;

pub struct Wrapped {
    pub key: WrappingKey,
    pub blob: Vec<u8>,
    data_key: SecretBytes,
}

pub async fn round_trip(subject: &mut Subject) -> anyhow::Result<Wrapped> {
    let id = subject.new_id();
    let (key, data_key) =
        (subject.device.generate_wrapping_key(id).await?, SecretBytes::random(DataKey::BYTES));
    let blob = subject.device.wrap(&key, &data_key).await?;
    ensure!(
        !blob.windows(DataKey::BYTES).any(|part| part == data_key.expose()),
        "the blob holds the data key in clear"
    );
    ensure!(
        blob != subject.device.wrap(&key, &data_key).await?,
        "wrapping twice gave the same blob"
    );
    let wrapped = Wrapped { key, blob, data_key };
    unwraps(subject, &wrapped).await?;
    Ok(wrapped)
}

pub async fn unwraps(subject: &Subject, wrapped: &Wrapped) -> anyhow::Result<()> {
    ensure!(
        subject.device.unwrap(&wrapped.key, &wrapped.blob).await? == wrapped.data_key,
        "another data key came back"
    );
    Ok(())
}

pub async fn refuses_forgeries(subject: &mut Subject, wrapped: &Wrapped) -> anyhow::Result<()> {
    let blob = &wrapped.blob;
    let mut forgeries = vec![
        round_trip(subject).await?.blob,
        Vec::new(),
        blob[..1].to_vec(),
        blob[..blob.len() - 1].to_vec(),
    ];
    for index in [0, 1, 2, blob.len() / 2, blob.len() - 1] {
        let mut changed = blob.clone();
        changed[index] ^= 1;
        forgeries.push(changed);
    }
    for forgery in forgeries {
        let outcome = subject.device.unwrap(&wrapped.key, &forgery).await;
        ensure!(
            matches!(outcome, Err(DeviceError::Undecryptable)),
            "a forged blob gave {outcome:?}"
        );
    }
    unwraps(subject, wrapped).await
}
