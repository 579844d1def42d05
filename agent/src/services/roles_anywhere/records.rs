//! What trust anchors, profiles and CRLs have in common: a name, an alias, tags and a switch.

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_store::{StoreError, Tx};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{API, RolesAnywhere, tagging, wire};
use crate::aws::ApiError;
use crate::aws::paging::Page;
use crate::aws::tags::Tags;
use crate::services::{Attributes, Call, Permit, Resource};

/// Small, because a CRL's data comes with it.
const LARGEST_PAGE: u32 = 50;

/// Its serialized members are both what is stored and what is shown.
pub trait Content: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// In ARNs and in the database.
    const KIND: &str;
    /// In replies.
    const MEMBER: &str;

    /// Adds what is shown but not stored.
    fn complete(&self, _shown: &mut Value, _account: &str) {}
}

#[derive(Clone)]
pub struct Record<C> {
    pub id: String,
    pub region: String,
    pub parent_id: Option<String>,
    pub name: String,
    pub alias: Option<String>,
    pub enabled: bool,
    pub tags: Tags,
    pub content: C,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

/// The members that every kind takes when it is made.
pub struct Common {
    pub name: wire::Name,
    pub alias: Option<wire::Alias>,
    pub enabled: bool,
    pub tags: Option<wire::Tags>,
}

impl<C: Content> Record<C> {
    /// By id, ARN or alias ARN.
    pub fn find(
        tx: &Tx<'_>,
        account: &str,
        region: &str,
        name: &str,
    ) -> Result<Option<Self>, StoreError> {
        let Some(arn) = Arn::parse(name) else { return Self::with_id(tx, region, name) };
        let resource = Some(arn.resource)
            .filter(|resource| arn == Arn::new(API.service, region, account, resource))
            .unwrap_or("");
        match resource.splitn(3, '/').collect::<Vec<_>>()[..] {
            ["alias", kind, alias] if kind == C::KIND => Self::with_alias(tx, region, alias),
            [kind, id] if kind == C::KIND => Self::with_id(tx, region, id),
            _ => Ok(None),
        }
    }

    pub fn rename(
        &mut self,
        name: Option<wire::Name>,
        alias: Option<wire::Alias>,
    ) -> Result<(), ApiError> {
        let is_plain = |text: &str, also: &[u8]| {
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || also.contains(&byte))
        };
        if let Some(name) = name {
            self.name = Some(name.0).filter(|name| is_plain(name, b" -_")).ok_or_else(|| {
                ApiError::constraint("name: may hold only letters, digits, spaces, - and _")
            })?;
        }
        match alias.as_deref() {
            None => {}
            Some("") => self.alias = None,
            Some(alias) if alias.to_ascii_lowercase().starts_with("aws/") => {
                return Err(ApiError::constraint("aliasName: the prefix aws/ is reserved"));
            }
            Some(alias)
                if is_plain(alias, b"/-_")
                    && alias.starts_with(char::is_alphabetic)
                    && !alias.split('/').any(str::is_empty) =>
            {
                self.alias = Some(alias.to_owned())
            }
            Some(_) => {
                return Err(ApiError::constraint(
                    "aliasName: must start with a letter, and hold only letters, digits, - and _, with single slashes between them",
                ));
            }
        }
        Ok(())
    }

    /// The record as it is in this transaction.
    fn confirmed(&self, tx: &Tx<'_>, permit: &Permit) -> Result<Self, ApiError> {
        let current = Self::with_id(tx, &self.region, &self.id)?.ok_or_else(ApiError::overtaken)?;
        permit.confirm(Attributes::tagged(&current.tags)).map(|()| current)
    }

    fn save_unless_alias_is_taken(&self, tx: &Tx<'_>) -> Result<(), ApiError> {
        if let Some(alias) = &self.alias
            && Self::with_alias(tx, &self.region, alias)?.is_some_and(|other| other.id != self.id)
        {
            return Err(ApiError::constraint(format!(
                "aliasName: another {} already has the alias {alias}",
                C::KIND
            )));
        }
        Ok(self.save(tx)?)
    }
}

impl RolesAnywhere {
    pub(super) async fn get<C: Content>(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<Value, ApiError> {
        Ok(self.reply(&self.authorized::<C>(call, &request.id, Resource::default()).await?))
    }

    pub(super) async fn list<C: Content>(
        &self,
        call: &Call,
        request: wire::Listing,
    ) -> Result<Value, ApiError> {
        call.authorize(&Resource::any()).await?;
        let page = Page::new(
            format!("{} {}", C::KIND, call.region),
            request.next_token.as_deref(),
            request.page_size,
            LARGEST_PAGE,
        )?;
        let (region, after, limit) =
            (call.region.clone(), page.after.clone().unwrap_or_default(), page.fetch_limit());
        let mut records =
            self.core.store.read(move |tx| Record::<C>::page(tx, &region, &after, limit)).await?;
        let next_token = page
            .finish(&mut records, |record| (record.created_at.as_millisecond(), record.id.clone()));
        let shown: Vec<_> = records.iter().map(|record| self.shown(record)).collect();
        Ok(without_nulls(json!({format!("{}s", C::MEMBER): shown, "nextToken": next_token})))
    }

    pub(super) async fn enable<C: Content>(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<Value, ApiError> {
        self.switch::<C>(call, &request.id, true).await
    }

    pub(super) async fn disable<C: Content>(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<Value, ApiError> {
        self.switch::<C>(call, &request.id, false).await
    }

    pub(super) async fn delete<C: Content>(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<Value, ApiError> {
        let record = self.authorized::<C>(call, &request.id, Resource::default()).await?;
        let (reply, permit) = (self.reply(&record), call.permit()?);
        self.core
            .store
            .write(move |tx| Ok(record.confirmed(tx, &permit)?.delete(tx).map(|()| reply)?))
            .await
    }

    /// Checks the right to create, and returns a record that is not stored yet.
    pub(super) async fn draft<C: Content>(
        &self,
        call: &Call,
        common: Common,
        content: C,
    ) -> Result<Record<C>, ApiError> {
        let tags = tagging::checked(common.tags)?;
        let (id, region, now) = (keyward_base::random::uuid(), call.region.clone(), call.now);
        let resource =
            Resource::default().named(&self.arn(&region, C::KIND, &id)).with_request_tags(&tags);
        if !tags.is_empty() {
            call.require("rolesanywhere:TagResource", &resource)?;
        }
        call.authorize(&resource).await?;
        let mut record = Record {
            id,
            region,
            parent_id: None,
            name: String::new(),
            alias: None,
            enabled: common.enabled,
            tags,
            content,
            created_at: now,
            updated_at: now,
        };
        record.rename(Some(common.name), common.alias).map(|()| record)
    }

    /// `prepare` runs in the transaction that stores the record.
    pub(super) async fn insert<C: Content>(
        &self,
        mut record: Record<C>,
        prepare: impl FnOnce(&Tx<'_>, &mut Record<C>) -> Result<(), ApiError> + Send + 'static,
    ) -> Result<Value, ApiError> {
        let stored = self.core.store.write(move |tx| {
            prepare(tx, &mut record)
                .and_then(|()| record.save_unless_alias_is_taken(tx))
                .map(|()| record)
        });
        Ok(self.reply(&stored.await?))
    }

    /// Runs `change` in one transaction, on the record as it is then.
    pub(super) async fn change<C: Content>(
        &self,
        call: &Call,
        record: Record<C>,
        change: impl FnOnce(&Tx<'_>, &mut Record<C>) -> Result<(), ApiError> + Send + 'static,
    ) -> Result<Value, ApiError> {
        let (now, permit) = (call.now, call.permit()?);
        let (record, previous_alias) = self
            .core
            .store
            .write(move |tx| {
                let mut record = record.confirmed(tx, &permit)?;
                let previous_alias = record.alias.clone();
                record.updated_at = now;
                change(tx, &mut record)?;
                record.save_unless_alias_is_taken(tx).map(|()| (record, previous_alias))
            })
            .await?;
        let mut reply = self.reply(&record);
        if previous_alias.is_some() && previous_alias != record.alias {
            reply[C::MEMBER]["previousAliasName"] = json!(previous_alias);
        }
        Ok(reply)
    }

    /// Policies always see the ARN with the id. One who may not act never learns whether it exists.
    pub(super) async fn authorized<C: Content>(
        &self,
        call: &Call,
        name: &str,
        request: Resource,
    ) -> Result<Record<C>, ApiError> {
        let (account, region, wanted) =
            (self.core.account.clone(), call.region.clone(), name.to_owned());
        let found = self
            .core
            .store
            .read(move |tx| Record::<C>::find(tx, &account, &region, &wanted))
            .await?;
        let id =
            found.as_ref().map_or(name.rsplit('/').next().unwrap_or(name), |record| &record.id);
        call.authorize(
            &request
                .named(&self.arn(&call.region, C::KIND, id))
                .shown_as(name)
                .with_attributes(found.as_ref().map(|record| Attributes::tagged(&record.tags))),
        )
        .await?;
        if Arn::parse(name).is_none() && uuid::Uuid::try_parse(name).is_err() {
            return Err(ApiError::constraint(format!(
                "a {} is named by its id, its ARN or its alias ARN",
                C::KIND
            )));
        }
        found.ok_or_else(|| ApiError::not_found(format!("there is no {} {name}", C::KIND)))
    }

    async fn switch<C: Content>(
        &self,
        call: &Call,
        name: &str,
        enabled: bool,
    ) -> Result<Value, ApiError> {
        let record = self.authorized::<C>(call, name, Resource::default()).await?;
        self.change(call, record, move |_, record| {
            record.enabled = enabled;
            Ok(())
        })
        .await
    }

    fn reply<C: Content>(&self, record: &Record<C>) -> Value {
        json!({C::MEMBER: self.shown(record)})
    }

    fn shown<C: Content>(&self, record: &Record<C>) -> Value {
        let mut shown = json!(record.content);
        shown[format!("{}Id", C::MEMBER)] = json!(record.id);
        shown[format!("{}Arn", C::MEMBER)] = json!(self.arn(&record.region, C::KIND, &record.id));
        shown["aliasArn"] = json!(record.alias.as_ref().map(|alias| self.arn(
            &record.region,
            &format!("alias/{}", C::KIND),
            alias
        )));
        (shown["name"], shown["aliasName"], shown["enabled"]) =
            (json!(record.name), json!(record.alias), json!(record.enabled));
        (shown["createdAt"], shown["updatedAt"]) =
            (iso_time(record.created_at), iso_time(record.updated_at));
        record.content.complete(&mut shown, &self.core.account);
        without_nulls(shown)
    }
}

/// To the millisecond, as it is stored.
pub fn iso_time(time: Timestamp) -> Value {
    format!("{time:.3}").into()
}

pub fn without_nulls(mut object: Value) -> Value {
    object
        .as_object_mut()
        .into_iter()
        .for_each(|members| members.retain(|_, value| !value.is_null()));
    object
}
