//! The record of which keys are in which device.
//!
//! A key is `pending` before the device makes it, `live` from the transaction that gives it an
//! owner, and `doomed` from the transaction that removes that owner. [`Registry::sweep`] destroys
//! doomed keys. So a crash at any point neither loses a key in use nor strands an unused one.

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_base::clock::SharedClock;
use keyward_base::secret::SecretBytes;
use keyward_device::{Device, DeviceError, Devices, KeyId, SigningKey, WrapMethod, WrappingKey};
use keyward_pki::public_key::PublicKey;
use keyward_store::{Row, Store, StoreError, Tx};

use super::KeyError;

/// Longer than any device call can be waited for.
const PENDING_LIMIT: SignedDuration = SignedDuration::from_mins(30);
const SWEEP_BATCH: i64 = 100;
/// A passing fault must not make a key count as lost.
const PROBES: usize = 3;

/// A key, and the name of the device that holds it.
#[derive(Clone)]
pub struct Held<K> {
    pub device: String,
    pub key: K,
}

pub enum AnyKey {
    Signing(SigningKey),
    Wrapping(WrappingKey),
}

impl AnyKey {
    pub fn id(&self) -> KeyId {
        match self {
            Self::Signing(key) => key.id,
            Self::Wrapping(key) => key.id,
        }
    }

    /// Uses the key. An error means that the device could not say.
    pub async fn is_in(&self, device: &Device) -> Result<bool, DeviceError> {
        let mut outcome = self.try_in(device).await;
        for _ in 1..PROBES {
            if let Err(
                DeviceError::Failed(_)
                | DeviceError::WrongSignature(_)
                | DeviceError::Undecryptable,
            ) = outcome
            {
                outcome = self.try_in(device).await;
            }
        }
        match outcome {
            Ok(()) => Ok(true),
            Err(error @ (DeviceError::Busy | DeviceError::Unavailable(_))) => Err(error),
            // A token that lacks a key with this random id says so. Any other failure is a fault.
            Err(
                error @ (DeviceError::Failed(_)
                | DeviceError::WrongSignature(_)
                | DeviceError::Undecryptable
                | DeviceError::Full),
            ) if self.is_found_by_id() && !device.is_tpm() => Err(error),
            Err(_) => device.health().await.map(|()| false),
        }
    }

    /// Looks for the key without using it.
    pub async fn find_in(&self, device: &Device) -> Result<(), DeviceError> {
        match self {
            Self::Signing(key) => {
                device.find(key.id, Some(key.public_key.clone()), key.blob.clone()).await
            }
            Self::Wrapping(key) => {
                device.find(key.id, key.public_key.clone(), key.blob.clone()).await
            }
        }
    }

    async fn try_in(&self, device: &Device) -> Result<(), DeviceError> {
        let outcome = match self {
            Self::Signing(key) => {
                device
                    .sign(key, key.algorithm.usual_signing_algorithm(), b"keyward key check")
                    .await
            }
            Self::Wrapping(key) => {
                device.wrap(key, &SecretBytes::random(keyward_device::DataKey::BYTES)).await
            }
        };
        outcome.map(drop)
    }

    /// False for a TPM's key and an adopted one, whose blob says where it is.
    fn is_found_by_id(&self) -> bool {
        match self {
            Self::Signing(key) => key.blob.is_empty(),
            Self::Wrapping(key) => key.blob.is_empty(),
        }
    }
}

#[derive(Clone)]
pub struct Registry {
    store: Store,
    devices: Devices,
    clock: SharedClock,
}

impl Registry {
    /// Dooms the keys that an earlier process of this agent was still making.
    pub async fn open(
        store: Store,
        devices: Devices,
        clock: SharedClock,
    ) -> Result<Self, StoreError> {
        let doom = "UPDATE device_keys SET state = 'doomed' WHERE state <> 'live' AND agent = $1";
        store.write(move |tx| tx.execute(doom, &[&tx.agent()])).await?;
        Ok(Self { store, devices, clock })
    }

    pub fn devices(&self) -> &Devices {
        &self.devices
    }

    /// Records a pending key, then runs `create`, which makes it and commits its owner.
    ///
    /// Unless `create` has called `activate` in a transaction that committed, the key is doomed.
    pub async fn create_key<T, E, F>(
        &self,
        device: &Device,
        create: impl FnOnce(KeyId) -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<StoreError> + From<DeviceError>,
    {
        let others =
            "SELECT count(*) FROM audit_keys WHERE device_key_id IS NOT NULL AND agent <> $1";
        if device.is_tpm() && self.store.read(move |tx| tx.count(others, &[&tx.agent()])).await? > 0
        {
            return Err(DeviceError::Unsupported(
                "keys for several agents, since a TPM belongs to one machine".into(),
            )
            .into());
        }
        let (id, device, now) = (KeyId::random(), device.name().to_owned(), self.clock.now());
        let insert = "INSERT INTO device_keys (id, device, state, created_at, agent)
                      VALUES ($1, $2, 'pending', $3, $4)";
        self.store
            .write(move |tx| tx.execute(insert, &[&id.to_string(), &device, &now, &tx.agent()]))
            .await?;
        let outcome = create(id).await;
        let abandon = "UPDATE device_keys SET state = 'doomed' WHERE id = $1 AND state = 'pending'";
        if let Err(error) =
            self.store.write(move |tx| tx.execute(abandon, &[&id.to_string()])).await
        {
            tracing::warn!(%error, %id, "an unused key stays in its device until a later sweep");
        }
        // A TPM key's only copy should not sit in the log, which a careless backup leaves out.
        if let Err(error) = self.store.scrub().await {
            tracing::debug!(%error, "the new key stays in the write-ahead log for now");
        }
        outcome
    }

    /// Destroys doomed keys. One whose device is away stays doomed, for a later sweep.
    pub async fn sweep(&self) -> Result<(), KeyError> {
        let abandoned_before = clock::add(self.clock.now(), -PENDING_LIMIT);
        let select = "SELECT id, device, state FROM device_keys
                      WHERE state <> 'live' AND (state = 'doomed' OR created_at < $1) LIMIT $2";
        let read = |row: &Row<'_>| Ok((row.parse::<KeyId>("id")?, row.get::<String>("device")?));
        let unused = self
            .store
            .read(move |tx| tx.all(select, &[&abandoned_before, &SWEEP_BATCH], read))
            .await?;
        let mut outcome = Ok(());
        for (id, device) in unused {
            outcome = outcome.and(self.destroy(id, &device, abandoned_before).await);
        }
        outcome
    }

    async fn destroy(
        &self,
        id: KeyId,
        device: &str,
        abandoned_before: Timestamp,
    ) -> Result<(), KeyError> {
        // A TPM key is destroyed by erasing its blob, which must leave the write-ahead log too.
        let erase = "UPDATE device_keys SET blob = NULL WHERE id = $1 AND state = 'doomed'";
        let doomed = self.store.write(move |tx| {
            doom_pending(tx, abandoned_before).and_then(|()| tx.execute(erase, &[&id.to_string()]))
        });
        if doomed.await? == 0 {
            return Ok(());
        }
        self.store.scrub().await?;
        self.devices.named(device)?.destroy(id).await?;
        self.store
            .write(move |tx| {
                tx.execute("DELETE FROM device_keys WHERE id = $1", &[&id.to_string()])
            })
            .await?;
        tracing::info!(%id, device, "destroyed a key");
        Ok(())
    }

    /// The device that holds `held`.
    pub fn device_of<K>(&self, held: &Held<K>) -> Result<&Device, DeviceError> {
        self.devices.named(&held.device)
    }
}

/// A key of a device, as `device_keys` holds it.
pub trait StoredKey: Sized {
    /// Call in the transaction that gives the key its owner.
    fn activate(&self, tx: &Tx<'_>) -> Result<(), StoreError>;

    fn load(tx: &Tx<'_>, id: KeyId) -> Result<Held<Self>, StoreError>;
}

impl StoredKey for SigningKey {
    fn activate(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        activate(tx, self.id, self.algorithm.name(), Some(&self.public_key), &self.blob)
    }

    fn load(tx: &Tx<'_>, id: KeyId) -> Result<Held<Self>, StoreError> {
        load(tx, id, |row, public_key| {
            let public_key = public_key
                .ok_or_else(|| StoreError::corrupt("a signing key without a public half"))?;
            Ok(Self { id, algorithm: row.parse("kind")?, public_key, blob: row.get("blob")? })
        })
    }
}

impl StoredKey for WrappingKey {
    fn activate(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        activate(tx, self.id, self.method.name(), self.public_key.as_ref(), &self.blob)
    }

    fn load(tx: &Tx<'_>, id: KeyId) -> Result<Held<Self>, StoreError> {
        load(tx, id, |row, public_key| {
            Ok(Self { id, method: row.parse("kind")?, public_key, blob: row.get("blob")? })
        })
    }
}

/// In any state.
pub fn has_record(tx: &Tx<'_>, id: KeyId) -> Result<bool, StoreError> {
    Ok(tx.value::<i64>("SELECT 1 FROM device_keys WHERE id = $1", &[&id.to_string()])?.is_some())
}

pub fn has_public_key(tx: &Tx<'_>, key: &PublicKey) -> Result<bool, StoreError> {
    Ok(tx
        .value::<i64>(
            "SELECT 1 FROM device_keys WHERE state = 'live' AND public_key = $1",
            &[&key.to_der()],
        )?
        .is_some())
}

/// Call in the transaction that removes the key's owner.
pub fn doom(tx: &Tx<'_>, id: KeyId) -> Result<(), StoreError> {
    tx.execute("UPDATE device_keys SET state = 'doomed' WHERE id = $1", &[&id.to_string()])
        .map(drop)
}

/// Drops the record and leaves the device alone.
pub fn forget(tx: &Tx<'_>, id: KeyId) -> Result<(), StoreError> {
    tx.erase("DELETE FROM device_keys WHERE id = $1", &[&id.to_string()]).map(drop)
}

/// For a copy of the database. A key that was pending in it may have come into use since.
pub fn forget_unused(tx: &Tx<'_>) -> Result<(), StoreError> {
    tx.erase("DELETE FROM device_keys WHERE state <> 'live'", &[]).map(drop)
}

pub fn live_keys(tx: &Tx<'_>) -> Result<Vec<Held<AnyKey>>, StoreError> {
    tx.all(
        "SELECT id, device, kind FROM device_keys WHERE state = 'live' ORDER BY created_at",
        &[],
        |row| {
            let id = row.parse("id")?;
            let key = match row.parse::<WrapMethod>("kind") {
                Ok(_) => AnyKey::Wrapping(WrappingKey::load(tx, id)?.key),
                Err(_) => AnyKey::Signing(SigningKey::load(tx, id)?.key),
            };
            Ok(Held { device: row.get("device")?, key })
        },
    )
}

pub fn set_device(tx: &Tx<'_>, id: KeyId, device: &str) -> Result<(), StoreError> {
    tx.execute("UPDATE device_keys SET device = $2 WHERE id = $1", &[&id.to_string(), &device])
        .map(drop)
}

fn doom_pending(tx: &Tx<'_>, before: Timestamp) -> Result<(), StoreError> {
    tx.execute(
        "UPDATE device_keys SET state = 'doomed' WHERE state <> 'live' AND created_at < $1",
        &[&before],
    )
    .map(drop)
}

fn activate(
    tx: &Tx<'_>,
    id: KeyId,
    kind: &str,
    public_key: Option<&PublicKey>,
    blob: &[u8],
) -> Result<(), StoreError> {
    let update = "UPDATE device_keys SET state = 'live', kind = $2, public_key = $3, blob = $4
                  WHERE id = $1 AND state = 'pending'";
    match tx
        .execute(update, &[&id.to_string(), &kind, &public_key.map(PublicKey::to_der), &blob])?
    {
        1 => Ok(()),
        _ => Err(StoreError::Failed(format!("key {id} was given up before it was ready"))),
    }
}

fn load<K>(
    tx: &Tx<'_>,
    id: KeyId,
    read: impl FnOnce(&Row<'_>, Option<PublicKey>) -> Result<K, StoreError>,
) -> Result<Held<K>, StoreError> {
    let select =
        "SELECT device, kind, public_key, blob FROM device_keys WHERE id = $1 AND state = 'live'";
    let held = tx.first(select, &[&id.to_string()], |row| {
        let public_key =
            row.get::<Option<Vec<u8>>>("public_key")?.map(|der| PublicKey::from_der(&der));
        Ok(Held {
            device: row.get("device")?,
            key: read(row, public_key.transpose().map_err(StoreError::corrupt)?)?,
        })
    });
    held?.ok_or_else(|| StoreError::corrupt(format!("key {id} has no record")))
}
