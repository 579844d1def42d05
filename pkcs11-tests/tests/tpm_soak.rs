//! Many operations on a TPM without a resource manager, where a leaked handle would stay.

use hsm_sim::Swtpm;
use keyward_base::secret::SecretBytes;
use keyward_device::tpm::TpmSettings;
use keyward_device::{Device, DeviceError, Driver, KeyId, SigningKey};
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};
use tss_esapi::Context;
use tss_esapi::constants::CapabilityType;
use tss_esapi::constants::tss::{TPM2_LOADED_SESSION_FIRST, TPM2_TRANSIENT_FIRST};
use tss_esapi::structures::CapabilityData;

const OPERATIONS: usize = 10_000;
const ECDSA: SigningAlgorithm = SigningAlgorithm::EcdsaSha256;

/// The loaded objects and the sessions.
fn handles(observer: &mut Context) -> [usize; 2] {
    [TPM2_TRANSIENT_FIRST, TPM2_LOADED_SESSION_FIRST].map(|first| {
        match observer.get_capability(CapabilityType::Handles, first, 64) {
            Ok((CapabilityData::Handles(handles), _)) => handles.len(),
            other => panic!("{other:?}"),
        }
    })
}

#[tokio::test]
async fn ten_thousand_operations_with_errors_leak_no_handle() {
    let (tpm, state) = (Swtpm::temporary().unwrap(), tempfile::tempdir().unwrap());
    let settings = TpmSettings::new(&tpm.tcti()).unwrap();
    let mut observer = Context::new(settings.tcti.clone()).unwrap();
    let device = Device::start("tpm", &Driver::Tpm(settings).into(), state.path()).unwrap();
    let generate = |algorithm| device.generate_signing_key(KeyId::random(), algorithm);
    let mut signer = generate(KeyAlgorithm::P256).await.unwrap();
    let (data_key, mut wrappers) = (SecretBytes::random(32), Vec::new());
    for _ in 0..2 {
        let key = device.generate_wrapping_key(KeyId::random()).await.unwrap();
        wrappers.push((device.wrap(&key, &data_key).await.unwrap(), key));
    }

    let mut random = 1_u32;
    for _ in 0..OPERATIONS {
        random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        let ((wrapped, key), choice) = (&wrappers[(random >> 31) as usize], (random >> 8) % 100);
        match choice {
            0..3 => assert!(matches!(
                generate(KeyAlgorithm::Rsa4096).await,
                Err(DeviceError::Unsupported(_))
            )),
            3..6 => {
                let mut damaged = SigningKey { id: KeyId::random(), ..signer.clone() };
                let inside_private_area = damaged.blob.len() - 50;
                damaged.blob[inside_private_area] ^= 1;
                assert!(matches!(
                    device.sign(&damaged, ECDSA, b"").await,
                    Err(DeviceError::KeyMissing(_))
                ));
            }
            6..8 => {
                let cannot_sign =
                    SigningKey { id: key.id, blob: key.blob.clone(), ..signer.clone() };
                assert!(device.sign(&cannot_sign, ECDSA, b"").await.is_err());
            }
            8..10 => assert!(matches!(
                device.unwrap(key, &wrapped[..wrapped.len() - 1]).await,
                Err(DeviceError::Undecryptable)
            )),
            10 => signer = generate(KeyAlgorithm::P256).await.unwrap(),
            11..20 => drop(device.sign(&signer, ECDSA, b"message").await.unwrap()),
            20..30 => device.health().await.unwrap(),
            _ => assert!(device.unwrap(key, wrapped).await.unwrap() == data_key),
        }
        // At once after an error, before a shortage of slots could make the agent clean up.
        if choice < 10 {
            for id in wrappers.iter().map(|(_, key)| key.id).chain([signer.id]) {
                device.destroy(id).await.unwrap();
            }
            assert_eq!(
                handles(&mut observer),
                [1, 1],
                "only the parent and its session, after {choice}"
            );
        }
    }
    device.close().await;
    assert_eq!(handles(&mut observer), [0, 0]);
}
