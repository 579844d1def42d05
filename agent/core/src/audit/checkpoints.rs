//! Signs the audit log with a key in the default device.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use keyward_device::{Device, DeviceError, Devices, SigningKey};
use keyward_pki::algorithm::KeyAlgorithm;
use keyward_pki::public_key::PublicKey;
use keyward_store::audit::checkpoint::{Checkpoint, Purpose};
use keyward_store::audit::{Entry, Gap, Head, Outcome, Reserve};
use keyward_store::{Json, StoreError, Tx};
use tokio::sync::Mutex;

use crate::identity::{Caller, Origin};
use crate::keys::registry;
use crate::keys::registry::{Held, StoredKey};
use crate::{Core, Error};

pub struct Checkpoints {
    core: Arc<Core>,
    interval: SignedDuration,
    /// Held while one is made.
    last_made: Mutex<Timestamp>,
}

struct Current {
    key: Held<SigningKey>,
    latest: Checkpoint,
}

impl Checkpoints {
    pub fn new(core: Arc<Core>, interval: SignedDuration) -> Self {
        Self { last_made: Mutex::new(core.clock.now()), core, interval }
    }

    pub async fn ensure_key(&self) -> Result<(), Error> {
        match self.core.store.read(current).await? {
            Some(current) if current.key.device == self.device().name() => Ok(()),
            _ => self.make().await,
        }
    }

    /// For an agent that is not admitted after all, and so has signed nothing.
    pub async fn withdraw_key(&self) -> Result<(), Error> {
        let Some(Current { key: held, .. }) = self.core.store.read(current).await? else {
            return Ok(());
        };
        let id = held.key.id;
        self.core
            .store
            .write(move |tx| {
                tx.execute("DELETE FROM audit_keys WHERE device_key_id = $1", &[&id.to_string()])?;
                registry::forget(tx, id)
            })
            .await?;
        Ok(self.core.keys.device_of(&held)?.destroy(id).await?)
    }

    pub async fn make_if_due(&self) -> Result<(), Error> {
        let elapsed = self.core.clock.now().duration_since(*self.last_made.lock().await);
        if elapsed.abs() < self.interval { Ok(()) } else { self.make().await }
    }

    /// Does nothing if the last line is a checkpoint already.
    pub async fn make(&self) -> Result<(), Error> {
        let mut last_made = self.last_made.lock().await;
        let (current, head) = (self.core.store.read(current).await?, self.core.audit.sync().await?);
        let previous = current.as_ref().map_or_else(Head::start, Current::covered);
        match current
            .as_ref()
            .map(|current| &current.key)
            .filter(|key| key.device == self.device().name())
        {
            Some(_) if head == previous || head.seq.checked_sub(1) == Some(previous.seq) => {}
            Some(held) => match self
                .sign(&held.key, Purpose::Checkpoint, head.clone(), previous.clone())
                .await
            {
                Err(DeviceError::KeyMissing(_)) => self.replace_key(head, previous).await?,
                signed => {
                    let checkpoint = self.log(signed?, None).await?;
                    let update = "UPDATE audit_keys SET checkpoint = $1
                                  WHERE device_key_id IS NOT NULL AND agent = $2";
                    self.core
                        .store
                        .write(move |tx| tx.execute(update, &[&Json(checkpoint), &tx.agent()]))
                        .await?;
                }
            },
            None => self.replace_key(head, previous).await?,
        }
        *last_made = self.core.clock.now();
        Ok(())
    }

    /// Signs, and puts on disk, that these lines are gone. It writes nothing to the
    /// database, so it works on a full disk.
    pub(super) async fn record_cut(
        &self,
        purpose: Purpose,
        Gap { after, through }: Gap,
        reason: String,
    ) -> Result<(), Error> {
        self.ensure_key().await?;
        let _making = self.last_made.lock().await;
        let current = self.core.store.read(current).await?;
        let key = current.ok_or_else(|| Error::internal("the audit log has no key"))?.key.key;
        self.log(self.sign(&key, purpose, through, after).await?, Some(reason)).await.map(drop)
    }

    async fn replace_key(&self, head: Head, previous: Head) -> Result<(), Error> {
        let (device, now) = (self.device(), self.core.clock.now());
        let create = |id| async move {
            let key = match device.generate_signing_key(id, KeyAlgorithm::P256).await {
                Err(DeviceError::Unsupported(_)) => {
                    device.generate_signing_key(id, KeyAlgorithm::Rsa2048).await?
                }
                made => made?,
            };
            let checkpoint = self.sign(&key, Purpose::Checkpoint, head, previous).await?;
            let (stored, devices) = (checkpoint.clone(), self.core.keys.devices().clone());
            self.core.store.write(move |tx| install(tx, &key, &stored, &devices, now)).await?;
            Ok::<_, Error>(checkpoint)
        };
        // The key is on record before any line names it.
        let checkpoint = self.core.keys.create_key(device, create).await?;
        if checkpoint.covers.seq > 0 {
            tracing::warn!(key = checkpoint.key, "the audit log has a new signing key");
            self.log(checkpoint, None).await?;
        }
        Ok(())
    }

    async fn sign(
        &self,
        key: &SigningKey,
        purpose: Purpose,
        covers: Head,
        previous: Head,
    ) -> Result<Checkpoint, DeviceError> {
        let unsigned = Checkpoint {
            purpose,
            covers,
            previous,
            signed_at: format!("{:.0}", self.core.clock.now()),
            key: key.public_key.fingerprint(),
            signature: String::new(),
        };
        let signature = self
            .device()
            .sign(key, key.algorithm.usual_signing_algorithm(), unsigned.message().as_bytes())
            .await?;
        Ok(unsigned.with_signature(&signature))
    }

    async fn log(
        &self,
        checkpoint: Checkpoint,
        reason: Option<String>,
    ) -> Result<Checkpoint, Error> {
        let entry = Entry {
            request_id: keyward_base::random::uuid(),
            caller: Caller::agent(&self.core.account).arn,
            source: Origin::Agent.to_string(),
            action: checkpoint.purpose.action().into(),
            reason,
            reserve: Reserve::All,
            outcome: Outcome::Success,
            details: checkpoint.details(),
            ..Entry::default()
        };
        self.core.audit.record(self.core.clock.now(), &entry).await?;
        self.core.audit.sync().await?;
        Ok(checkpoint)
    }

    fn device(&self) -> &Device {
        self.core.keys.devices().default_device()
    }
}

impl Current {
    /// A forged checkpoint gives a hash that no line has, so that the next one keeps the evidence.
    fn covered(&self) -> Head {
        let covers = self.latest.covers.clone();
        if self.latest.is_signed_by(&self.key.key.public_key) {
            covers
        } else {
            Head { hash: "f".repeat(64), ..covers }
        }
    }
}

pub fn latest(tx: &Tx<'_>) -> Result<Option<Checkpoint>, StoreError> {
    Ok(current(tx)?.map(|current| current.latest))
}

/// The last line that the database knows this agent's log to have had.
pub fn signed_head(tx: &Tx<'_>) -> Result<Option<Head>, StoreError> {
    Ok(current(tx)?.map(|current| current.covered()))
}

/// The time of the latest checkpoint of any agent.
pub(crate) fn last_signed_at(tx: &Tx<'_>) -> Result<Option<Timestamp>, StoreError> {
    let all: Vec<Json<Checkpoint>> =
        tx.values("SELECT checkpoint FROM audit_keys WHERE checkpoint IS NOT NULL", &[])?;
    Ok(all.iter().filter_map(|checkpoint| checkpoint.0.signed_at.parse().ok()).max())
}

/// Every key that has signed any agent's log, with the time that it was made, oldest first.
pub fn public_keys(tx: &Tx<'_>) -> Result<Vec<(PublicKey, Timestamp)>, StoreError> {
    tx.all("SELECT public_key, created_at FROM audit_keys ORDER BY created_at", &[], |row| {
        Ok((
            PublicKey::from_der(&row.get::<Vec<u8>>("public_key")?).map_err(StoreError::corrupt)?,
            row.get("created_at")?,
        ))
    })
}

/// The keys with which other agents sign their logs.
pub fn keys_of_others(tx: &Tx<'_>) -> Result<Vec<Held<SigningKey>>, StoreError> {
    let select = "SELECT device_key_id FROM audit_keys WHERE device_key_id IS NOT NULL
                  AND agent <> $1 ORDER BY created_at";
    tx.all(select, &[&tx.agent()], |row| SigningKey::load(tx, row.parse("device_key_id")?))
}

/// For a restored copy, which is one agent's. The keys stay in their device.
pub fn forget_others(tx: &Tx<'_>) -> Result<(), StoreError> {
    let keys = keys_of_others(tx)?;
    tx.execute(
        "UPDATE audit_keys SET device_key_id = NULL, checkpoint = NULL WHERE agent <> $1",
        &[&tx.agent()],
    )?;
    keys.iter().try_for_each(|held| registry::forget(tx, held.key.id))
}

fn current(tx: &Tx<'_>) -> Result<Option<Current>, StoreError> {
    let select = "SELECT device_key_id, checkpoint FROM audit_keys
                  WHERE device_key_id IS NOT NULL AND agent = $1";
    tx.first(select, &[&tx.agent()], |row| {
        let key = SigningKey::load(tx, row.parse("device_key_id")?)?;
        Ok(Current { key, latest: row.get::<Json<_>>("checkpoint")?.0 })
    })
}

/// Makes `key` this agent's, and gives up the one before it.
fn install(
    tx: &Tx<'_>,
    key: &SigningKey,
    first: &Checkpoint,
    devices: &Devices,
    now: Timestamp,
) -> Result<(), StoreError> {
    if let Some(Current { key: old, .. }) = current(tx)? {
        let retire = "UPDATE audit_keys SET device_key_id = NULL, checkpoint = NULL
                      WHERE agent = $1";
        tx.execute(retire, &[&tx.agent()])?;
        match devices.named(&old.device) {
            Ok(_) => registry::doom(tx, old.key.id)?,
            Err(_) => registry::forget(tx, old.key.id)?,
        }
    }
    key.activate(tx)?;
    let insert = "INSERT INTO audit_keys (public_key, device_key_id, checkpoint, created_at, agent)
                  VALUES ($1, $2, $3, $4, $5)";
    let (der, id) = (key.public_key.to_der(), key.id.to_string());
    tx.execute(insert, &[&der, &id, &Json(first), &now, &tx.agent()]).map(drop)
}
