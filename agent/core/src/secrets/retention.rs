//! A secret's way into the Recycle Bin and out of it.

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_base::clock;
use keyward_store::{StoreError, Tx};
use serde::{Deserialize, Serialize};

use super::queries::{retained, versions};
use super::rotation::Rotation;
use super::stages::Stages;
use super::values::chosen_key;
use super::{Secret, Secrets};
use crate::call::Call;
use crate::identity::roles::stored_policy;
use crate::keys::envelope::WrappedKey;
use crate::policy::PolicyKind;
use crate::retention::gate::Deletion;
use crate::retention::{Item, ResourceType, Restoration, Retainable, gate, name_taken};
use crate::tags::Tags;
use crate::{Error, Pending};

/// A restored version is not pruned again for this long.
const GRACE_DAYS: i64 = 7;

/// What a secret was, apart from its versions. A replica comes back as a secret of its own.
#[derive(Serialize, Deserialize)]
struct Snapshot {
    suffix: String,
    description: Option<String>,
    kms_key_id: Option<String>,
    tags: Tags,
    policy: Option<String>,
    stages: Stages,
    rotation: Option<Rotation>,
    created_at: Timestamp,
    accessed_at: Timestamp,
}

impl Secret {
    /// The one way in which a secret ends, for its own API.
    pub(super) fn discard(&self, tx: &Tx<'_>, now: Timestamp) -> Result<(), StoreError> {
        self.offer_to_bin(tx, None, now)?;
        self.erase(tx)?;
        gate::release_data_key(tx, &self.data_key_id, uses_data_key)
    }

    /// The one way in which a version ends without its secret.
    pub(super) fn discard_version(
        &self,
        tx: &Tx<'_>,
        id: &str,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        if versions::find(tx, self, id)?.is_some() {
            self.offer_to_bin(tx, Some(id), now)?;
        }
        versions::erase(tx, self, id)
    }

    fn offer_to_bin(
        &self,
        tx: &Tx<'_>,
        version: Option<&str>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let thing = Deletion {
            resource_type: ResourceType::Secret,
            region: &self.region,
            name: self.name.clone(),
            version: version.map(str::to_owned),
            resource: format!("secret:{}-{}", self.name, self.suffix),
            owner_id: &self.id,
            data_key_id: Some(&self.data_key_id),
            tags: &self.tags,
            earlier_rules: &[],
        };
        let snapshot = || Snapshot {
            suffix: self.suffix.clone(),
            description: self.description.clone(),
            kms_key_id: self.kms_key_id.clone(),
            tags: self.tags.clone(),
            policy: self.policy.as_ref().map(|policy| policy.text().to_owned()),
            stages: if version.is_some() { Stages::default() } else { self.stages.clone() },
            rotation: self
                .rotation
                .clone()
                .filter(|_| version.is_none() && self.primary_region.is_none()),
            created_at: self.created_at,
            accessed_at: self.accessed_at,
        };
        gate::retain(tx, thing, now, snapshot)?
            .map_or(Ok(()), |item_id| retained::copy_in(tx, &item_id, self, version))
    }

    fn from_item(item: &Item, name: Option<&str>, now: Timestamp) -> Result<Self, Error> {
        let Snapshot {
            suffix,
            description,
            kms_key_id,
            tags,
            policy,
            stages,
            rotation,
            created_at,
            accessed_at,
        } = item.content()?;
        if name.is_some_and(|name| name.len() > 512) {
            return Err(Error::invalid("Name: must have at most 512 characters"));
        }
        Ok(Self {
            id: item.owner_id.clone(),
            data_key_id: item.data_key_id.clone().unwrap_or_default(),
            policy: policy.map(|text| stored_policy(&text, PolicyKind::Resource)).transpose()?,
            suffix,
            description,
            kms_key_id,
            tags,
            stages,
            rotation,
            created_at,
            accessed_at,
            ..Self::new(&item.region, name.unwrap_or(&item.name), now)?
        })
    }

    fn insert_if_name_is_free(&self, tx: &Tx<'_>, restoration: &Restoration) -> Result<(), Error> {
        match Self::named(tx, &self.region, &self.name)? {
            Some(expired) if expired.is_gone(restoration.confirmed_time) => {
                expired.discard(tx, restoration.now)?
            }
            Some(_) => return Err(name_taken(&self.name)),
            None => {}
        }
        Ok(self.insert(tx)?)
    }
}

impl Retainable for Secrets {
    fn resource_type(&self) -> ResourceType {
        ResourceType::Secret
    }

    fn policy_resource(&self, item: &Item) -> String {
        Arn::new(super::SERVICE, &item.region, &self.core.account, &item.resource).to_string()
    }

    /// With its rotation. Its own policy has no say.
    fn require_create<'a>(
        &'a self,
        call: &'a Call,
        item: &'a Item,
        name: &'a str,
    ) -> Pending<'a, ()> {
        Box::pin(async move {
            let secret = Secret { policy: None, ..Secret::from_item(item, Some(name), call.now)? };
            let asked = self.creation_keys(&secret, secret.kms_key_id.as_deref()).await?;
            call.require(
                "secretsmanager:CreateSecret",
                &self.resource(call, name, Some(&secret), asked),
            )?;
            secret
                .rotating_function()
                .map_or(Ok(()), |function| self.require_invoke(call, function))
        })
    }

    fn restore(&self, restoration: Restoration) -> Pending<'_, ()> {
        Box::pin(async move {
            let Restoration { item, name, now, .. } = &restoration;
            let secret = Secret::from_item(item, name.as_deref(), *now)?;
            if item.version.is_some() && name.is_some() {
                return self.restore_as_new_secret(restoration, secret).await;
            }
            let restore =
                move |tx: &Tx<'_>| restoration.finish(tx, || put_back(tx, &restoration, secret));
            self.core.store.write(restore).await
        })
    }

    /// The bin holds all of it.
    fn destroy(&self, _: &Tx<'_>, _: &Item) -> Result<(), StoreError> {
        Ok(())
    }

    fn uses_data_key(&self, tx: &Tx<'_>, id: &str) -> Result<bool, StoreError> {
        uses_data_key(tx, id)
    }
}

impl Secrets {
    /// One version becomes the current value of a new secret, with a data key of its own.
    async fn restore_as_new_secret(
        &self,
        restoration: Restoration,
        old: Secret,
    ) -> Result<(), Error> {
        let (item, now) = (&restoration.item, restoration.now);
        let (item_id, data_key_id) = (item.id.clone(), old.data_key_id.clone());
        let (version, wrapped) = self
            .core
            .store
            .read(move |tx| {
                retained::only_version(tx, &item_id)?
                    .zip(WrappedKey::find(tx, &data_key_id)?)
                    .ok_or_else(Error::write_conflict)
            })
            .await?;
        let value = self.sealer_for_reading(&old, &wrapped).await?.open(&version)?;
        let kms_key_id = chosen_key(Some(&format!("alias/{}", wrapped.wrapping_alias())));
        let mut new = Secret {
            kms_key_id,
            description: old.description,
            tags: old.tags,
            policy: old.policy,
            ..Secret::new(&old.region, &old.name, now)?
        };
        let (sealer, new_key) = self.new_sealer(&mut new).await?;
        let version = sealer.seal(&version.id, &value, version.created_at)?;
        self.core
            .store
            .write(move |tx| {
                restoration.finish(tx, || {
                    new_key.insert(tx)?;
                    new.stages.add_version(&version.id, &[])?;
                    new.insert_if_name_is_free(tx, &restoration)?;
                    versions::add(tx, &mut new, &version, now)?;
                    Ok(new.id)
                })
            })
            .await
    }
}

fn put_back(tx: &Tx<'_>, restoration: &Restoration, secret: Secret) -> Result<String, Error> {
    let item = &restoration.item;
    if item.version.is_some() {
        put_version_back(tx, restoration)?;
    } else {
        secret.insert_if_name_is_free(tx, restoration)?;
        retained::copy_out(tx, &item.id, &secret)?;
    }
    Ok(secret.id)
}

fn put_version_back(tx: &Tx<'_>, restoration: &Restoration) -> Result<(), Error> {
    let Restoration { item, now, confirmed_time, .. } = restoration;
    let Some(mut secret) =
        Secret::with_id(tx, &item.owner_id)?.filter(|secret| !secret.is_gone(*confirmed_time))
    else {
        return Err(item.orphaned(tx)?);
    };
    if retained::copy_out(tx, &item.id, &secret)? == 0 {
        return Err(name_taken(&format!(
            "{} version {}",
            secret.name,
            item.version.as_deref().unwrap_or("")
        )));
    }
    secret.prune_at = Some(clock::add(*now, clock::days(GRACE_DAYS)));
    Ok(secret.save(tx)?)
}

fn uses_data_key(tx: &Tx<'_>, id: &str) -> Result<bool, StoreError> {
    Ok(tx.value::<i64>("SELECT 1 FROM secrets WHERE data_key_id = $1", &[&id])?.is_some())
}
