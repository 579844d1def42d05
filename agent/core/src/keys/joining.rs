//! Admits an agent to a shared database, once it has shown that it can use the deployment's keys.

use anyhow::{Context, bail};
use keyward_device::SigningKey;
use keyward_store::Tx;

use crate::audit::checkpoints;
use crate::keys::registry::{AnyKey, Held};
use crate::keys::{KeyInUse, keys_in_use};
use crate::{Core, Services};

const REMEDY: &str = "agents that share a database must share their tokens, under the same names, \
    and a TPM cannot be shared";

/// Does nothing unless the database is shared, and new to this agent.
pub async fn join(services: &Services) -> anyhow::Result<()> {
    let Some(shared) = services.core.store.shared().filter(|shared| shared.is_joining()) else {
        return Ok(());
    };
    check_may_join(services)
        .await
        .and_then(|()| Ok(shared.record_joining()?))
        .with_context(|| format!("cannot join the deployment in the {}", shared.settings))
}

async fn check_may_join(services: &Services) -> anyhow::Result<()> {
    let core = &services.core;
    check_keys(core).await?;
    if let Some(fingerprint) = core.envelope.other_recovery_key().await? {
        bail!("its recovery key is {fingerprint}; set recovery_key to that one");
    }
    if let Err(error) = services.checkpoints.ensure_key().await {
        bail!("cannot make a key for the audit log: {}", error.reason());
    }
    // Another agent may have joined an empty database at the same moment.
    if let Err(refusal) = check_keys(core).await {
        if let Err(error) = services.checkpoints.withdraw_key().await {
            tracing::warn!("this agent's audit key stays: {}", error.reason());
        }
        return Err(refusal);
    }
    Ok(())
}

async fn check_keys(core: &Core) -> anyhow::Result<()> {
    let now = core.clock.now();
    let needed = move |tx: &Tx<'_>| keys_in_use(tx, now);
    let keys = core.store.read(needed).await?;
    for KeyInUse { purpose, held, .. } in &keys {
        // A rotation may have destroyed it since it was listed.
        if !has(core, held).await?
            && core
                .store
                .read(needed)
                .await?
                .iter()
                .any(|still| still.held.key.id() == held.key.id())
        {
            bail!("{} {purpose}; {REMEDY}", lack(core, held));
        }
    }
    if !keys.is_empty() {
        return Ok(());
    }
    let mut lacking = None;
    for held in core.store.read(checkpoints::keys_of_others).await?.into_iter().map(signing) {
        if has(core, &held).await? {
            return Ok(());
        }
        lacking.get_or_insert(held);
    }
    match lacking {
        Some(held) => bail!("{} the audit keys of the other agents; {REMEDY}", lack(core, &held)),
        None => Ok(()),
    }
}

pub(crate) fn signing(Held { device, key }: Held<SigningKey>) -> Held<AnyKey> {
    Held { device, key: AnyKey::Signing(key) }
}

async fn has(core: &Core, held: &Held<AnyKey>) -> anyhow::Result<bool> {
    match core.keys.device_of(held) {
        Ok(device) => {
            held.key.is_in(device).await.with_context(|| format!("device {:?}", held.device))
        }
        Err(_) => Ok(false),
    }
}

fn lack(core: &Core, held: &Held<AnyKey>) -> String {
    match core.keys.device_of(held) {
        Ok(_) => format!("this agent's device {:?} lacks", held.device),
        Err(_) => format!("this agent has no device {:?}, which holds", held.device),
    }
}
