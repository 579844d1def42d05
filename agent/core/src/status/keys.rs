//! Asks the devices whether they still have the keys that are in use.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use keyward_device::{DeviceError, KeyId};
use keyward_store::StoreError;

use super::DeviceStatus;
use super::conditions::{Condition, Kind};
use crate::Core;
use crate::keys::{KeyInUse, keys_in_use};

/// With many keys or a slow device, the next check goes on where this one has stopped.
const TIME_LIMIT: Duration = Duration::from_secs(1);

/// For each key, when it was last looked for, and why it cannot be used.
#[derive(Default)]
pub(super) struct KeyChecks(tokio::sync::Mutex<HashMap<KeyId, (Instant, Option<String>)>>);

impl KeyChecks {
    /// An answer that is younger than `max_age` is not asked for again.
    pub async fn run(
        &self,
        core: &Core,
        devices: &[DeviceStatus],
        max_age: Duration,
    ) -> Result<Vec<Condition>, StoreError> {
        let (mut known, now) = (self.0.lock().await, core.clock.now());
        let mut keys = core.store.read(move |tx| keys_in_use(tx, now)).await?;
        let mut earlier = std::mem::take(&mut *known);
        known.extend(keys.iter().filter_map(|key| earlier.remove_entry(&key.held.key.id())));
        keys.sort_by_key(|key| {
            (known.get(&key.held.key.id()).map(|(time, _)| *time), !key.is_essential)
        });
        // A failing device is a condition of its own. One that is not configured is not.
        let may_ask = |key: &&KeyInUse| {
            let name = &key.held.device;
            core.keys.devices().named(name).is_err()
                || devices.iter().any(|device| device.name == *name && device.fault.is_none())
        };
        let started = Instant::now();
        for KeyInUse { held, .. } in keys.iter().filter(may_ask) {
            let is_fresh =
                known.get(&held.key.id()).is_some_and(|(time, _)| time.elapsed() < max_age);
            if is_fresh || started.elapsed() > TIME_LIMIT {
                break;
            }
            let fault = match core.keys.device_of(held) {
                Ok(device) => match held.key.find_in(device).await {
                    Err(DeviceError::KeyMissing(_)) => {
                        Some(format!("the device {:?} does not hold it", held.device))
                    }
                    Err(DeviceError::Busy | DeviceError::Unavailable(_)) => continue,
                    outcome => outcome.err().map(|error| error.to_string()),
                },
                Err(error) => Some(error.to_string()),
            };
            known.insert(held.key.id(), (Instant::now(), fault));
        }
        keys.retain(|key| known.get(&key.held.key.id()).is_some_and(|(_, fault)| fault.is_some()));
        if !keys.is_empty() {
            // A rotation or a deletion may have destroyed one since it was listed.
            let still = core.store.read(move |tx| keys_in_use(tx, now)).await?;
            keys.retain(|key| still.iter().any(|other| other.held.key.id() == key.held.key.id()));
        }
        let condition = |key: &KeyInUse| {
            let fault = known.get(&key.held.key.id())?.1.as_ref()?;
            Some(
                Condition::new(Kind::KeyMissing, &key.purpose, fault)
                    .stopping_service(key.is_essential),
            )
        };
        Ok(keys.iter().filter_map(condition).collect())
    }
}
