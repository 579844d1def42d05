//! What the bin holds: listing it, restoring it, and destroying it when its time is up.
//!
//! No operation removes an item or changes its expiry. Only restoring and time take it out.

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_store::{StoreError, Tx};
use serde::de::DeserializeOwned;

use super::{RecycleBin, ResourceType, gate, queries, wire};
use crate::aws::ApiError;
use crate::aws::constraints::Epoch;
use crate::aws::paging::Page;
use crate::services::{Call, Resource, admin, private_ca};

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

impl Item {
    pub fn content<C: DeserializeOwned>(&self) -> Result<C, StoreError> {
        serde_json::from_str(&self.content).map_err(StoreError::corrupt)
    }

    /// Runs `put_back`, which returns the id that the thing now has, and takes the item out of the bin.
    pub fn restore(
        &self,
        tx: &Tx<'_>,
        put_back: impl FnOnce() -> Result<String, ApiError>,
    ) -> Result<(), ApiError> {
        let current = Self::find(tx, &self.id)?.ok_or_else(ApiError::overtaken)?;
        let owner_id = put_back()?;
        current.locked_until.map_or(Ok(()), |until| queries::promise(tx, &owner_id, until))?;
        Ok(self.remove(tx)?)
    }

    /// The refusal to restore one version whose secret or key is not there.
    pub fn orphaned(&self, tx: &Tx<'_>) -> Result<ApiError, StoreError> {
        let advice = Self::whole_id(tx, &self.owner_id)?
            .map_or(String::new(), |id| format!("restore {id} first, or "));
        Ok(ApiError::new(
            "ConflictException",
            format!(
                "this is one version of {}, which has been deleted; {advice}restore it on its own with --name",
                self.name
            ),
        ))
    }

    fn remove(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        self.delete(tx)?;
        self.data_key_id.iter().try_for_each(|id| gate::release_data_key(tx, id))
    }

    fn expire(&self, tx: &Tx<'_>) -> Result<(), StoreError> {
        // It may have been restored at the last moment.
        if Self::find(tx, &self.id)?.is_none() {
            return Ok(());
        }
        match self.resource_type {
            ResourceType::CertificateAuthority => {
                private_ca::retention::destroy(tx, &self.owner_id)?
            }
            ResourceType::Key => admin::retention::destroy(tx, &self.owner_id)?,
            _ => {}
        }
        self.remove(tx)
    }
}

pub fn name_taken(name: &str) -> ApiError {
    ApiError::new(
        "ConflictException",
        format!("the name {name} is taken; restore under another with --name"),
    )
}

impl RecycleBin {
    pub async fn list_items(
        &self,
        call: &Call,
        request: wire::ListItems,
    ) -> Result<wire::ItemList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let page = Page::new(
            format!("bin {}", call.region),
            request.next_token.as_deref(),
            request.max_results,
            1000,
        )?;
        let (region, after, limit, now) = (
            call.region.clone(),
            page.after.clone().unwrap_or_default(),
            page.fetch_limit(),
            call.now,
        );
        let mut items = self
            .core
            .store
            .read(move |tx| Item::page(tx, &region, request.resource_type, now, &after, limit))
            .await?;
        let next_token =
            page.finish(&mut items, |item| (item.deleted_at.as_millisecond(), item.id.clone()));
        Ok(wire::ItemList {
            items: items.into_iter().map(|item| self.describe_item(item)).collect(),
            next_token,
        })
    }

    pub async fn get_item(
        &self,
        call: &Call,
        request: wire::NamedItem,
    ) -> Result<wire::Item, ApiError> {
        Ok(self.describe_item(self.authorized_item(call, &request.id, None).await?))
    }

    pub async fn restore(
        &self,
        call: &Call,
        request: wire::Restore,
    ) -> Result<wire::Item, ApiError> {
        let (name, now) = (request.name.map(|name| name.0), call.now);
        let item = self.authorized_item(call, &request.id, name.as_deref()).await?;
        name.iter().for_each(|name| call.trail.note("new_name", name));
        let shown = self.describe_item(Item {
            name: name.clone().unwrap_or_else(|| item.name.clone()),
            ..item.clone()
        });
        match item.resource_type {
            ResourceType::Secret => self.secrets.restore_retained(item, name, now).await?,
            ResourceType::KvSecret => self.kv.restore_retained(item, name, now).await?,
            ResourceType::Key => {
                self.core
                    .store
                    .write(move |tx| {
                        item.restore(tx, || admin::retention::put_back(tx, &item, name.as_deref()))
                    })
                    .await?
            }
            _ if name.is_some() => {
                return Err(ApiError::constraint(
                    "a CA's name is in its certificate, and cannot be changed",
                ));
            }
            _ => {
                self.core
                    .store
                    .write(move |tx| {
                        item.restore(tx, || {
                            private_ca::retention::put_back(tx, &item.owner_id, now)
                        })
                    })
                    .await?
            }
        }
        Ok(shown)
    }

    /// Destroys what has had its time.
    pub async fn expire(&self) -> Result<(), ApiError> {
        let (now, mut outcome) = (self.core.clock.now(), Ok(()));
        for item in self.core.store.read(move |tx| Item::expired(tx, now)).await? {
            let (call, resource) = (
                Call::by_agent(&self.core, &item.region, "keyward:DestroyRetained"),
                self.resource_of(&item),
            );
            call.trail.note("item", &item.id);
            outcome = outcome.and(
                call.audited(&resource, self.core.store.write(move |tx| Ok(item.expire(tx)?)))
                    .await,
            );
        }
        if self.core.store.read(move |tx| queries::any_promise_ended(tx, now)).await? {
            self.core.store.write(move |tx| queries::forget_ended_promises(tx, now)).await?;
        }
        outcome
    }

    /// Another name is under other policies, so giving one amounts to reading the value.
    async fn authorized_item(
        &self,
        call: &Call,
        id: &str,
        new_name: Option<&str>,
    ) -> Result<Item, ApiError> {
        let wanted = id.to_owned();
        let found = self.core.store.read(move |tx| Item::find(tx, &wanted)).await?.filter(|item| {
            call.now < item.expires_at && (item.region.is_empty() || item.region == call.region)
        });
        let resource = Resource::default()
            .named(&found.as_ref().map_or("*".into(), |item| self.resource_of(item)))
            .shown_as(id);
        call.trail.note("item", id);
        if let Some(name) = new_name {
            call.require("keyward:RenameRetained", &resource)?;
            if let Some(item) = &found {
                call.require(call.action(), &resource)?;
                self.require_create(call, item, name).await?;
            }
        }
        call.authorize(&resource).await?;
        found.ok_or_else(|| {
            ApiError::not_found(format!(
                "the bin of {} holds nothing with the id {id:?}; `keyward bin list` shows the ids",
                call.region
            ))
        })
    }

    async fn require_create(&self, call: &Call, item: &Item, name: &str) -> Result<(), ApiError> {
        match item.resource_type {
            ResourceType::Secret => self.secrets.require_create(call, item, name).await,
            ResourceType::KvSecret => self.kv.require_create(call, item, name).await,
            ResourceType::Key => {
                call.require("keyward:CreateKey", &admin::new_key(&self.core, &call.region, name))
            }
            _ => Ok(()),
        }
    }

    fn resource_of(&self, item: &Item) -> String {
        let service = match item.resource_type {
            ResourceType::Secret => "secretsmanager",
            ResourceType::CertificateAuthority => "acm-pca",
            ResourceType::Key => "kms",
            _ => return item.resource.clone(),
        };
        Arn::new(service, &item.region, &self.core.account, &item.resource).to_string()
    }

    fn describe_item(&self, item: Item) -> wire::Item {
        wire::Item {
            resource: self.resource_of(&item),
            id: item.id,
            resource_type: item.resource_type,
            name: item.name,
            version: item.version,
            rule_id: item.rule_id,
            deleted_at: Epoch(item.deleted_at),
            expires_at: Epoch(item.expires_at),
            locked_until: item.locked_until.map(Epoch),
        }
    }
}
