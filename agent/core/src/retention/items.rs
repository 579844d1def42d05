//! What the bin holds: listing it, restoring it, and destroying it when its time is up.
//!
//! No operation removes an item or changes its expiry. Only restoring and time take it out.

use std::sync::Arc;

use jiff::Timestamp;
use keyward_store::{StoreError, Tx};
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::{RecycleBin, ResourceType, Retainable, gate, locks, queries};
use crate::call::{Authorized, Call, Resource};
use crate::{Error, ErrorKind};

#[derive(Clone)]
pub struct Item {
    pub id: String,
    pub region: String,
    pub resource_type: ResourceType,
    pub name: String,
    pub version: Option<String>,
    pub resource: String,
    pub owner_id: String,
    pub data_key_id: Option<String>,
    pub(super) content: String,
    pub rule_id: Option<String>,
    pub deleted_at: Timestamp,
    pub expires_at: Timestamp,
    pub locked_until: Option<Timestamp>,
}

/// An item, with what policies call it.
pub struct Retained {
    pub item: Item,
    pub resource: String,
}

/// An allowed request to put an item back.
pub(crate) struct Restoration {
    pub item: Item,
    /// Set to restore it under another name.
    pub name: Option<String>,
    pub now: Timestamp,
    pub confirmed_time: Timestamp,
    owner: Arc<dyn Retainable>,
}

impl Restoration {
    /// Runs `put_back`, which returns the id that the thing now has, and takes the item out of the bin.
    pub fn finish(
        &self,
        tx: &Tx<'_>,
        put_back: impl FnOnce() -> Result<String, Error>,
    ) -> Result<(), Error> {
        locks::apply_to(tx, &self.item.id)?;
        let current = Item::find(tx, &self.item.id)?.ok_or_else(Error::write_conflict)?;
        let owner_id = put_back()?;
        current.locked_until.map_or(Ok(()), |until| queries::keep_locked(tx, &owner_id, until))?;
        Ok(self.item.remove(tx, &*self.owner)?)
    }
}

impl Item {
    pub(crate) fn content<C: DeserializeOwned>(&self) -> Result<C, StoreError> {
        serde_json::from_str(&self.content).map_err(StoreError::corrupt)
    }

    /// The refusal to restore one version whose secret or key is not there.
    pub(crate) fn orphaned(&self, tx: &Tx<'_>) -> Result<Error, StoreError> {
        let advice = Self::whole_id(tx, &self.owner_id)?
            .map_or(String::new(), |id| format!("restore {id} first, or "));
        Ok(Error::new(
            ErrorKind::Conflict,
            format!(
                "this is one version of {}, which has been deleted; {advice}restore it on its own \
                 with --name",
                self.name
            ),
        ))
    }

    fn remove(&self, tx: &Tx<'_>, owner: &dyn Retainable) -> Result<(), StoreError> {
        self.delete(tx)?;
        let release =
            |id: &String| gate::release_data_key(tx, id, |tx, id| owner.uses_data_key(tx, id));
        self.data_key_id.iter().try_for_each(release)
    }

    fn expire(&self, tx: &Tx<'_>, owner: &dyn Retainable) -> Result<(), StoreError> {
        // It may have been restored at the last moment.
        if Self::find(tx, &self.id)?.is_none() {
            return Ok(());
        }
        owner.destroy(tx, self)?;
        self.remove(tx, owner)
    }
}

pub fn name_taken(name: &str) -> Error {
    Error::new(
        ErrorKind::Conflict,
        format!("the name {name} is taken; restore under another with --name"),
    )
}

impl RecycleBin {
    /// Those of the call's region. `after` is a time of deletion, in milliseconds, and an id.
    pub async fn list_items(
        &self,
        allowed: Authorized<'_>,
        kind: Option<ResourceType>,
        after: (i64, String),
        limit: u32,
    ) -> Result<Vec<Retained>, Error> {
        let (region, now) = (allowed.call().region.clone(), allowed.call().confirmed_time());
        let items =
            self.core.store.read(move |tx| Item::page(tx, &region, kind, now, &after, limit));
        items.await?.into_iter().map(|item| self.retained(item)).collect()
    }

    /// Another name is under other policies, so giving one amounts to reading the value.
    ///
    /// An item never changes, so this check needs no confirming when a restoration commits.
    pub async fn authorize_item<'a>(
        &self,
        call: &'a Call,
        id: &str,
        new_name: Option<String>,
    ) -> Result<Authorized<'a, (Retained, Option<String>)>, Error> {
        let wanted = id.to_owned();
        let found = self.core.store.read(move |tx| Item::find(tx, &wanted)).await?.filter(|item| {
            call.confirmed_time() < item.expires_at
                && (item.region.is_empty() || item.region == call.region)
        });
        let found = found.map(|item| self.retained(item)).transpose()?;
        let resource =
            Resource::new(found.as_ref().map_or("*", |found| &found.resource)).shown_as(id);
        call.trail.note("item", id);
        if let Some(name) = &new_name {
            call.require("keyward:RenameRetained", &resource)?;
            if let Some(Retained { item, .. }) = &found {
                call.require(call.action(), &resource)?;
                self.owner_of(item)?.require_create(call, item, name).await?;
            }
        }
        let allowed = call.authorize(resource).await?;
        let missing = || {
            Error::not_found(format!(
                "the bin of {} holds nothing with the id {id:?}; `keyward bin list` shows the ids",
                call.region
            ))
        };
        Ok(allowed.on((found.ok_or_else(missing)?, new_name)))
    }

    /// Returns the item, under the name that it now has.
    pub async fn restore(
        &self,
        allowed: Authorized<'_, (Retained, Option<String>)>,
    ) -> Result<Retained, Error> {
        allowed.permit()?;
        let (call, (mut retained, name)) = (allowed.call(), allowed.into_inner());
        let (item, owner) = (retained.item.clone(), self.owner_of(&retained.item)?);
        if let Some(name) = &name {
            call.trail.note("new_name", name);
            retained.item.name.clone_from(name);
        }
        owner
            .restore(Restoration {
                item,
                name,
                now: call.now,
                confirmed_time: call.confirmed_time(),
                owner: owner.clone(),
            })
            .await?;
        Ok(retained)
    }

    /// Destroys what has had its time.
    pub(crate) async fn expire(&self, stop: &CancellationToken) -> Result<(), Error> {
        let (now, mut outcome) = (self.core.confirmed_time(), Ok(()));
        for item in self.core.store.read(move |tx| Item::expired(tx, now)).await? {
            outcome = outcome.and(self.destroy(item).await);
            if stop.is_cancelled() {
                break;
            }
        }
        outcome
    }

    async fn destroy(&self, item: Item) -> Result<(), Error> {
        let owner = self.owner_of(&item)?.clone();
        let call = Call::by_agent(&self.core, &item.region, "keyward:DestroyRetained");
        call.trail.note("item", &item.id);
        call.audited(&owner.policy_resource(&item), |allowed| async move {
            allowed.commit(move |tx, _| Ok(item.expire(tx, &*owner)?)).await
        })
        .await
    }

    fn retained(&self, item: Item) -> Result<Retained, Error> {
        Ok(Retained { resource: self.owner_of(&item)?.policy_resource(&item), item })
    }
}
