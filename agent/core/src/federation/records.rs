//! What trust anchors, profiles and CRLs have in common: a name, an alias, tags and a switch.

use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_base::random;
use keyward_store::{StoreError, Tx};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Federation;
use crate::Error;
use crate::call::{Attributes, Authorized, Call, Permit, Resource};
use crate::tags::{TagChange, Tags};

/// What one kind of record has besides. It is stored as it serializes.
pub trait Content: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// In ARNs and in the database.
    const KIND: &str;
}

/// A call that may act on one record.
pub type OnRecord<'a, C> = Authorized<'a, Record<C>>;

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

/// What every kind takes when it is made.
pub struct Common {
    pub naming: Naming,
    pub enabled: bool,
    pub tags: Tags,
}

/// What is not set stays as it is. An empty alias removes the old one.
pub struct Naming {
    pub name: Option<String>,
    pub alias: Option<String>,
}

pub struct Changed<C> {
    pub record: Record<C>,
    /// Set if the change replaced or removed it.
    pub previous_alias: Option<String>,
}

impl<C: Content> Record<C> {
    /// By id, ARN or alias ARN.
    pub(super) fn find(
        tx: &Tx<'_>,
        account: &str,
        region: &str,
        name: &str,
    ) -> Result<Option<Self>, StoreError> {
        let Some(arn) = Arn::parse(name) else { return Self::with_id(tx, region, name) };
        let resource = Some(arn.resource)
            .filter(|resource| arn == Arn::new(super::SERVICE, region, account, resource))
            .unwrap_or("");
        match resource.splitn(3, '/').collect::<Vec<_>>()[..] {
            ["alias", kind, alias] if kind == C::KIND => Self::with_alias(tx, region, alias),
            [kind, id] if kind == C::KIND => Self::with_id(tx, region, id),
            _ => Ok(None),
        }
    }

    pub(super) fn rename(&mut self, Naming { name, alias }: Naming) -> Result<(), Error> {
        let is_plain = |text: &str, also: &[u8]| {
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || also.contains(&byte))
        };
        if let Some(name) = name {
            self.name = Some(name).filter(|name| is_plain(name, b" -_")).ok_or_else(|| {
                Error::invalid("name: may hold only letters, digits, spaces, - and _")
            })?;
        }
        match alias.as_deref() {
            None => {}
            Some("") => self.alias = None,
            Some(alias) if alias.to_ascii_lowercase().starts_with("aws/") => {
                return Err(Error::invalid("aliasName: the prefix aws/ is reserved"));
            }
            Some(alias)
                if is_plain(alias, b"/-_")
                    && alias.starts_with(char::is_alphabetic)
                    && !alias.split('/').any(str::is_empty) =>
            {
                self.alias = Some(alias.to_owned())
            }
            Some(_) => {
                return Err(Error::invalid(
                    "aliasName: must start with a letter, and hold only letters, digits, - and _, \
                     with single slashes between them",
                ));
            }
        }
        Ok(())
    }

    /// The record as it is in this transaction.
    fn confirmed(&self, tx: &Tx<'_>, permit: &Permit) -> Result<Self, Error> {
        let current =
            Self::with_id(tx, &self.region, &self.id)?.ok_or_else(Error::write_conflict)?;
        permit.confirm(Attributes::tagged(&current.tags)).map(|()| current)
    }

    fn save_unless_alias_is_taken(&self, tx: &Tx<'_>) -> Result<(), Error> {
        if let Some(alias) = &self.alias
            && Self::with_alias(tx, &self.region, alias)?.is_some_and(|other| other.id != self.id)
        {
            return Err(Error::invalid(format!(
                "aliasName: another {} already has the alias {alias}",
                C::KIND
            )));
        }
        Ok(self.save(tx)?)
    }
}

impl Federation {
    /// Checks the right to create, and returns a record that is not stored yet.
    pub async fn authorize_creation<'a, C: Content>(
        &self,
        call: &'a Call,
        common: Common,
        content: C,
    ) -> Result<OnRecord<'a, C>, Error> {
        let Common { naming, enabled, tags } = common;
        let (id, region) = (random::uuid(), call.region.clone());
        let resource = Resource::new(&self.arn(&region, C::KIND, &id)).with_request_tags(&tags);
        call.require_those(&[("rolesanywhere:TagResource", !tags.is_empty())], &resource)?;
        let allowed = call.authorize(resource).await?;
        let mut record = Record {
            id,
            region,
            parent_id: None,
            name: String::new(),
            alias: None,
            enabled,
            tags,
            content,
            created_at: call.now,
            updated_at: call.now,
        };
        record.rename(naming)?;
        Ok(allowed.on(record))
    }

    pub async fn authorize<'a, C: Content>(
        &self,
        call: &'a Call,
        name: &str,
    ) -> Result<OnRecord<'a, C>, Error> {
        self.authorize_with(call, name, Resource::default()).await
    }

    /// Policies always see the ARN with the id. One who may not act never learns whether it exists.
    ///
    /// `asked` has the request's condition keys.
    pub async fn authorize_with<'a, C: Content>(
        &self,
        call: &'a Call,
        name: &str,
        asked: Resource,
    ) -> Result<OnRecord<'a, C>, Error> {
        let (account, region, wanted) =
            (self.core.account.clone(), call.region.clone(), name.to_owned());
        let found = self
            .core
            .store
            .read(move |tx| Record::<C>::find(tx, &account, &region, &wanted))
            .await?;
        let id =
            found.as_ref().map_or(name.rsplit('/').next().unwrap_or(name), |record| &record.id);
        let resource = asked
            .named(&self.arn(&call.region, C::KIND, id))
            .shown_as(name)
            .with_attributes(found.as_ref().map(|record| Attributes::tagged(&record.tags)));
        let allowed = call.authorize(resource).await?;
        if Arn::parse(name).is_none() && uuid::Uuid::try_parse(name).is_err() {
            return Err(Error::invalid(format!(
                "a {} is named by its id, its ARN or its alias ARN",
                C::KIND
            )));
        }
        let missing = || Error::not_found(format!("there is no {} {name}", C::KIND));
        Ok(allowed.on(found.ok_or_else(missing)?))
    }

    /// Those of the call's region. `after` is a time of creation, in milliseconds, and an id.
    pub async fn list<C: Content>(
        &self,
        allowed: Authorized<'_>,
        after: (i64, String),
        limit: u32,
    ) -> Result<Vec<Record<C>>, Error> {
        let region = allowed.call().region.clone();
        Ok(self.core.store.read(move |tx| Record::page(tx, &region, &after, limit)).await?)
    }

    pub async fn set_enabled<C: Content>(
        &self,
        record: OnRecord<'_, C>,
        enabled: bool,
    ) -> Result<Changed<C>, Error> {
        change(record, move |_, record| {
            record.enabled = enabled;
            Ok(())
        })
        .await
    }

    pub async fn retag<C: Content>(
        &self,
        record: OnRecord<'_, C>,
        tags: TagChange,
    ) -> Result<(), Error> {
        change(record, move |_, record| Ok(tags.apply(&mut record.tags)?)).await.map(drop)
    }

    pub async fn delete<C: Content>(&self, allowed: OnRecord<'_, C>) -> Result<Record<C>, Error> {
        let (allowed, record) = allowed.split();
        let delete = move |tx: &Tx<'_>, permit: &Permit| {
            record.confirmed(tx, permit)?.delete(tx)?;
            Ok(record)
        };
        allowed.commit(delete).await
    }
}

/// `prepare` runs in the transaction that stores the record.
pub(super) async fn insert<C: Content>(
    allowed: OnRecord<'_, C>,
    prepare: impl FnOnce(&Tx<'_>, &mut Record<C>) -> Result<(), Error> + Send + 'static,
) -> Result<Record<C>, Error> {
    let (allowed, mut record) = allowed.split();
    let insert = move |tx: &Tx<'_>, _: &_| {
        prepare(tx, &mut record)?;
        record.save_unless_alias_is_taken(tx).map(|()| record)
    };
    allowed.commit(insert).await
}

/// Runs `change` in one transaction, on the record as it is then.
pub(super) async fn change<C: Content>(
    allowed: OnRecord<'_, C>,
    change: impl FnOnce(&Tx<'_>, &mut Record<C>) -> Result<(), Error> + Send + 'static,
) -> Result<Changed<C>, Error> {
    let (now, (allowed, record)) = (allowed.call().now, allowed.split());
    let save = move |tx: &Tx<'_>, permit: &Permit| {
        let mut record = record.confirmed(tx, permit)?;
        let alias = record.alias.clone();
        record.updated_at = now;
        change(tx, &mut record)?;
        record.save_unless_alias_is_taken(tx)?;
        Ok(Changed {
            previous_alias: alias.filter(|old| record.alias.as_ref() != Some(old)),
            record,
        })
    };
    allowed.commit(save).await
}
