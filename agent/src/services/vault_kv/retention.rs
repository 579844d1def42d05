//! The ways in which KV data ends, each through the Recycle Bin's gate, and the way back.

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};
use serde::{Deserialize, Serialize};

use super::key::{Key, Metadata, Version};
use super::protocol::{CREATE, Document, clean_path};
use super::queries::{retained, versions};
use super::{Kv, Mount, Target};
use crate::aws::ApiError;
use crate::keys::envelope::WrappedKey;
use crate::services::recycle_bin::gate::{self, Doomed};
use crate::services::recycle_bin::{Item, ResourceType, name_taken};
use crate::services::{Call, Resource};

#[derive(Serialize, Deserialize)]
struct Snapshot {
    /// To make again, if it has been removed.
    mount: Mount,
    metadata: Metadata,
}

impl Mount {
    /// With every key in it, in one transaction.
    pub fn discard(&self, tx: &Tx<'_>, now: Timestamp) -> Result<(), StoreError> {
        while let Some(key) = Key::any_in(tx, self)? {
            key.discard(tx, self, now)?;
        }
        self.delete(tx)
    }
}

impl Key {
    pub fn discard(&self, tx: &Tx<'_>, mount: &Mount, now: Timestamp) -> Result<(), StoreError> {
        self.offer_to_bin(tx, mount, None, now)?;
        self.erase(tx)?;
        gate::release_data_key(tx, &self.data_key_id)
    }

    /// The version's record stays.
    pub fn discard_data(
        &self,
        tx: &Tx<'_>,
        mount: &Mount,
        number: i64,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        if versions::find(tx, self, number)?.is_some_and(|(version, _)| version.has_data) {
            self.offer_to_bin(tx, mount, Some(number), now)?;
        }
        versions::erase_data(tx, self, number)
    }

    /// Discards and forgets the versions before the key's oldest.
    pub fn push_out(&self, tx: &Tx<'_>, mount: &Mount, now: Timestamp) -> Result<(), StoreError> {
        for number in versions::before_oldest(tx, self)? {
            self.discard_data(tx, mount, number, now)?;
        }
        versions::forget_before_oldest(tx, self)
    }

    fn offer_to_bin(
        &self,
        tx: &Tx<'_>,
        mount: &Mount,
        number: Option<i64>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let thing = Doomed {
            resource_type: ResourceType::KvSecret,
            region: "",
            name: format!("{}{}", mount.path, self.path),
            version: number.map(|number| number.to_string()),
            resource: format!("{}data/{}", mount.path, self.path),
            owner_id: &self.id,
            data_key_id: Some(&self.data_key_id),
            tags: &self.metadata.custom,
        };
        let snapshot = || Snapshot { mount: mount.clone(), metadata: self.metadata.clone() };
        gate::retain(tx, thing, now, snapshot)?
            .map_or(Ok(()), |item_id| retained::copy_in(tx, &item_id, self, number))
    }
}

impl Kv {
    /// Refuses a caller who could not create a key at `name`, which is a mount's path and a key's.
    pub async fn require_create(
        &self,
        call: &Call,
        item: &Item,
        name: &str,
    ) -> Result<(), ApiError> {
        let place = clean_path(name)?;
        let wanted = place.clone();
        let mount = self.core.store.look_up(move |tx| Mount::containing(tx, &wanted)).await?;
        let mount = mount.unwrap_or(item.content::<Snapshot>()?.mount).path;
        let resource =
            place.strip_prefix(&mount).map_or("*".into(), |path| format!("{mount}data/{path}"));
        call.require(CREATE, &Resource::default().named(&resource).shown_as(name))
    }

    pub async fn restore_retained(
        &self,
        item: Item,
        name: Option<String>,
        now: Timestamp,
    ) -> Result<(), ApiError> {
        let (Snapshot { mount, metadata }, place) =
            (item.content()?, clean_path(name.as_deref().unwrap_or(&item.name))?);
        let key = Key {
            id: item.owner_id.clone(),
            mount_id: String::new(),
            path: String::new(),
            data_key_id: item.data_key_id.clone().unwrap_or_default(),
            metadata,
            is_import: false,
        };
        if item.version.is_some() && name.is_some() {
            return self.restore_as_new_key(item, key, place, now).await;
        }
        self.core
            .store
            .write(move |tx| {
                item.restore(tx, || {
                    let key = match item
                        .version
                        .as_deref()
                        .and_then(|number| number.parse::<i64>().ok())
                    {
                        Some(number) => {
                            let Some(mut key) = Key::with_id(tx, &key.id)? else {
                                return Err(item.orphaned(tx)?);
                            };
                            // An import can give a number to other data.
                            if versions::find(tx, &key, number)?
                                .is_some_and(|(version, _)| version.has_data)
                            {
                                return Err(name_taken(&format!("{} version {number}", item.name)));
                            }
                            key.metadata.oldest_version = key.metadata.oldest_version.min(number);
                            key.save(tx).map(|()| key)?
                        }
                        None => {
                            if place.starts_with(&mount.path)
                                && Mount::containing(tx, &place)?.is_none()
                            {
                                mount
                                    .insert_if_path_is_free(tx)
                                    .map_err(|_| name_taken(&mount.path))?;
                            }
                            let target = free_place(tx, &place)?;
                            let key = Key { mount_id: target.mount.id, path: target.path, ..key };
                            key.insert(tx).map(|()| key)?
                        }
                    };
                    retained::copy_out(tx, &item.id, &key)?;
                    Ok(key.id)
                })
            })
            .await
    }

    /// One version becomes the first of a new key, with a data key of its own.
    async fn restore_as_new_key(
        &self,
        item: Item,
        old: Key,
        place: String,
        now: Timestamp,
    ) -> Result<(), ApiError> {
        let (item_id, data_key_id) = (item.id.clone(), old.data_key_id.clone());
        let (((number, sealed), wrapped), target) = self
            .core
            .store
            .read(move |tx| {
                let found =
                    retained::only_version(tx, &item_id)?.zip(WrappedKey::find(tx, &data_key_id)?);
                Ok::<_, ApiError>((found.ok_or_else(ApiError::overtaken)?, free_place(tx, &place)?))
            })
            .await?;
        let data =
            Document::parse(self.sealer(&old, &wrapped).await?.open(number, &sealed)?.expose())
                .map_err(ApiError::internal)?;
        let (writable, sealer) = self.writable(target, now).await?;
        let sealed = sealer.seal(1, &data)?;
        self.core
            .store
            .write(move |tx| {
                item.restore(tx, || {
                    let (_, mut key) = writable.load(tx)?;
                    (key.metadata.custom, key.metadata.current_version) = (old.metadata.custom, 1);
                    versions::save(
                        tx,
                        &key,
                        &Version {
                            number: 1,
                            created_at: now,
                            deleted_at: None,
                            destroyed: false,
                            has_data: true,
                        },
                        Some(sealed),
                    )?;
                    key.save(tx)?;
                    Ok(key.id)
                })
            })
            .await
    }
}

/// `place` is a mount's path and a key's.
fn free_place(tx: &Tx<'_>, place: &str) -> Result<Target, ApiError> {
    let mount = Mount::containing(tx, place)?.filter(|mount| mount.path.len() < place.len());
    let mount = mount
        .ok_or_else(|| ApiError::constraint(format!("{place} is not a path inside a mount")))?;
    let path = place[mount.path.len()..].to_owned();
    Some(Target::find(tx, mount, &path)?)
        .filter(|target| target.existing.is_none())
        .ok_or_else(|| name_taken(place))
}
