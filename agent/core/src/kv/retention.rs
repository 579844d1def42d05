//! The ways in which KV data ends, each through the Recycle Bin's gate, and the way back.

use jiff::Timestamp;
use keyward_store::{Batch, StoreError, Tx};
use serde::{Deserialize, Serialize};

use super::key::{Key, Metadata, Version};
use super::queries::{retained, versions};
use super::removal::Removal;
use super::{CREATE, Document, Kv, Mount, Target, clean_path};
use crate::call::{Call, Resource};
use crate::keys::envelope::WrappedKey;
use crate::retention::gate::Deletion;
use crate::retention::{Item, ResourceType, Restoration, Retainable, gate, name_taken};
use crate::{Error, ErrorKind, Pending};

#[derive(Serialize, Deserialize)]
struct Snapshot {
    /// To make again, if it has been removed.
    mount: Mount,
    metadata: Metadata,
}

impl Key {
    pub(super) fn discard(&self, tx: &Tx<'_>, removal: &Removal) -> Result<(), StoreError> {
        self.offer_to_bin(tx, removal, None)?;
        self.erase(tx)?;
        gate::release_data_key(tx, &self.data_key_id, uses_data_key)
    }

    /// The version's record stays.
    pub(super) fn discard_data(
        &self,
        tx: &Tx<'_>,
        removal: &Removal,
        number: i64,
    ) -> Result<(), StoreError> {
        if versions::has_data(tx, self, number)? {
            self.offer_to_bin(tx, removal, Some(number))?;
        }
        versions::erase_data(tx, self, number)
    }

    /// Discards the versions before the key's oldest.
    pub(super) fn push_out(
        &self,
        tx: &Tx<'_>,
        mount: &Mount,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        Removal::at_once(mount, now).prune(tx, self)
    }

    /// Discards and forgets one batch of the versions before the number `end`. True if it was the last.
    pub(super) fn discard_before(
        &self,
        tx: &Tx<'_>,
        removal: &Removal,
        end: i64,
    ) -> Result<bool, StoreError> {
        Batch::each(versions::batch_before(tx, self, end)?, |number| {
            self.discard_data(tx, removal, number)?;
            versions::forget(tx, self, number)
        })
    }

    fn offer_to_bin(
        &self,
        tx: &Tx<'_>,
        removal: &Removal,
        number: Option<i64>,
    ) -> Result<(), StoreError> {
        let mount = &removal.mount;
        let thing = Deletion {
            resource_type: ResourceType::KvSecret,
            region: "",
            name: format!("{}{}", mount.path, self.path),
            version: number.map(|number| number.to_string()),
            resource: format!("{}data/{}", mount.path, self.path),
            owner_id: &self.id,
            data_key_id: Some(&self.data_key_id),
            tags: &self.metadata.custom,
            earlier_rules: &removal.rules,
        };
        let snapshot = || Snapshot { mount: mount.clone(), metadata: self.metadata.clone() };
        gate::retain(tx, thing, removal.at, snapshot)?
            .map_or(Ok(()), |item_id| retained::copy_in(tx, &item_id, self, number))
    }
}

impl Retainable for Kv {
    fn resource_type(&self) -> ResourceType {
        ResourceType::KvSecret
    }

    fn policy_resource(&self, item: &Item) -> String {
        item.resource.clone()
    }

    /// `name` is a mount's path and a key's.
    fn require_create<'a>(
        &'a self,
        call: &'a Call,
        item: &'a Item,
        name: &'a str,
    ) -> Pending<'a, ()> {
        Box::pin(async move {
            let place = clean_path(name)?;
            let wanted = place.clone();
            let mount = self.core.store.look_up(move |tx| Mount::containing(tx, &wanted)).await?;
            let mount = mount.unwrap_or(item.content::<Snapshot>()?.mount).path;
            let resource =
                place.strip_prefix(&mount).map_or("*".into(), |path| format!("{mount}data/{path}"));
            call.require(CREATE, &Resource::new(&resource).shown_as(name))
        })
    }

    fn restore(&self, restoration: Restoration) -> Pending<'_, ()> {
        Box::pin(self.restore_retained(restoration))
    }

    /// The bin holds all of it.
    fn destroy(&self, _: &Tx<'_>, _: &Item) -> Result<(), StoreError> {
        Ok(())
    }

    fn uses_data_key(&self, tx: &Tx<'_>, id: &str) -> Result<bool, StoreError> {
        uses_data_key(tx, id)
    }
}

impl Kv {
    async fn restore_retained(&self, restoration: Restoration) -> Result<(), Error> {
        let Restoration { item, name, .. } = &restoration;
        let Snapshot { mount, metadata } = item.content()?;
        let place = clean_path(name.as_deref().unwrap_or(&item.name))?;
        let key = Key {
            id: item.owner_id.clone(),
            mount_id: String::new(),
            path: String::new(),
            data_key_id: item.data_key_id.clone().unwrap_or_default(),
            metadata,
            is_import: false,
        };
        if item.version.is_some() && name.is_some() {
            return self.restore_as_new_key(restoration, key, place).await;
        }
        let put_back = move |tx: &Tx<'_>, item: &Item| {
            let key = match item.version.as_deref().and_then(|number| number.parse().ok()) {
                Some(number) => make_room_for_version(tx, item, number)?,
                None => insert_again(tx, key, &mount, &place)?,
            };
            retained::copy_out(tx, &item.id, &key)?;
            Ok(key.id)
        };
        self.core
            .store
            .write(move |tx| restoration.finish(tx, || put_back(tx, &restoration.item)))
            .await
    }

    /// One version becomes the first of a new key, with a data key of its own.
    async fn restore_as_new_key(
        &self,
        restoration: Restoration,
        old: Key,
        place: String,
    ) -> Result<(), Error> {
        let (item, now) = (&restoration.item, restoration.now);
        let (item_id, data_key_id) = (item.id.clone(), old.data_key_id.clone());
        let (((number, sealed), wrapped), target) = self
            .core
            .store
            .read(move |tx| {
                let found =
                    retained::only_version(tx, &item_id)?.zip(WrappedKey::find(tx, &data_key_id)?);
                Ok::<_, Error>((found.ok_or_else(Error::write_conflict)?, free_place(tx, &place)?))
            })
            .await?;
        let data =
            Document::parse(self.sealer(&old, &wrapped).await?.open(number, &sealed)?.expose())
                .map_err(Error::internal)?;
        let (writable, sealer) = self.writable(target, now).await?;
        let sealed = sealer.seal(1, &data)?;
        self.core
            .store
            .write(move |tx| {
                restoration.finish(tx, || {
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

fn make_room_for_version(tx: &Tx<'_>, item: &Item, number: i64) -> Result<Key, Error> {
    let Some(mut key) = Key::with_id(tx, &item.owner_id)? else { return Err(item.orphaned(tx)?) };
    if versions::any_before_oldest(tx, &key)? {
        return Err(Error::new(
            ErrorKind::Conflict,
            "the key's old versions are still being removed; try again shortly",
        ));
    }
    // An import can give a number to other data.
    if versions::has_data(tx, &key, number)? {
        return Err(name_taken(&format!("{} version {number}", item.name)));
    }
    key.metadata.oldest_version = key.metadata.oldest_version.min(number);
    key.save(tx)?;
    Ok(key)
}

/// Makes the key's former `mount` again, if `place` is in it and it has been removed.
fn insert_again(tx: &Tx<'_>, key: Key, mount: &Mount, place: &str) -> Result<Key, Error> {
    if place.starts_with(&mount.path) && Mount::containing(tx, place)?.is_none() {
        // Its old id is taken while the rest of it is being removed.
        let is_taken = tx.exists("SELECT 1 FROM kv_mounts WHERE id = $1", &[&mount.id])?;
        let id = if is_taken { keyward_base::random::uuid() } else { mount.id.clone() };
        Mount { id, ..mount.clone() }
            .insert_if_path_is_free(tx)
            .map_err(|_| name_taken(&mount.path))?;
    }
    let target = free_place(tx, place)?;
    let key = Key { mount_id: target.mount.id, path: target.path, ..key };
    key.insert(tx)?;
    Ok(key)
}

/// `place` is a mount's path and a key's.
fn free_place(tx: &Tx<'_>, place: &str) -> Result<Target, Error> {
    let mount = Mount::containing(tx, place)?.filter(|mount| mount.path.len() < place.len());
    let mount =
        mount.ok_or_else(|| Error::invalid(format!("{place} is not a path inside a mount")))?;
    let path = place[mount.path.len()..].to_owned();
    Some(Target::find(tx, mount, &path)?)
        .filter(|target| target.existing.is_none())
        .ok_or_else(|| name_taken(place))
}

fn uses_data_key(tx: &Tx<'_>, id: &str) -> Result<bool, StoreError> {
    Ok(tx.value::<i64>("SELECT 1 FROM kv_keys WHERE data_key_id = $1", &[&id])?.is_some())
}
