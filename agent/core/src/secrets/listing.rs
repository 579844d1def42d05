//! Listing secrets, and the versions of one.

use jiff::Timestamp;
use keyward_base::named_enum;
use keyward_store::Tx;

use super::filters::Filter;
use super::queries::order::Position;
use super::queries::{replicas, versions};
use super::{OnSecret, Secret, Secrets, Version};
use crate::Error;
use crate::call::Authorized;

/// After this many, a page is returned as it is, with a token to go on from there.
const MOST_EXAMINED: u32 = 20_000;

named_enum! {
    pub enum SortBy {
        Created = "created-date",
        Accessed = "last-accessed-date",
        Changed = "last-changed-date",
        Name = "name",
    }
}

named_enum! {
    pub enum SortOrder {
        Ascending = "asc",
        Descending = "desc",
    }
}

pub struct Query {
    pub filters: Vec<Filter>,
    pub include_deleted: bool,
    pub by: SortBy,
    pub order: SortOrder,
}

pub struct Listed {
    pub secret: Secret,
    pub is_replicated: bool,
}

impl Query {
    /// The secrets that are not deleted, oldest first.
    pub fn new(filters: Vec<Filter>) -> Self {
        Self { filters, include_deleted: false, by: SortBy::Created, order: SortOrder::Ascending }
    }

    /// Up to `size` secrets after `position`, and the place to go on from if there may be more.
    fn run(
        &self,
        tx: &Tx<'_>,
        region: &str,
        mut position: Position,
        size: u32,
        now: Timestamp,
    ) -> Result<(Vec<Listed>, Option<Position>), Error> {
        let (mut found, mut examined) = (Vec::new(), 0);
        while examined < MOST_EXAMINED {
            let limit = if examined == 0 { size + 1 } else { 1000 };
            let batch = position.following(tx, region, self.by, self.order, limit)?;
            let is_last = batch.len() < limit as usize;
            for (place, secret) in batch {
                let listed = Listed { is_replicated: replicas::exist(tx, &secret.id)?, secret };
                let is_shown = !listed.secret.is_gone(now)
                    && (self.include_deleted || listed.secret.deleted_at.is_none());
                if is_shown && self.filters.iter().all(|filter| filter.accepts(&listed)) {
                    if found.len() == size as usize {
                        return Ok((found, Some(position)));
                    }
                    found.push(listed);
                }
                position = place;
            }
            if is_last {
                return Ok((found, None));
            }
            examined += limit;
        }
        Ok((found, Some(position)))
    }
}

impl Listed {
    pub fn primary_region(&self) -> Option<&str> {
        self.secret.primary_region.as_deref().or(self.is_replicated.then_some(&self.secret.region))
    }
}

impl Secrets {
    /// Up to `size` secrets of the call's region, and the place to go on from if there may be more.
    pub async fn search(
        &self,
        allowed: &Authorized<'_>,
        query: Query,
        after: Option<Position>,
        size: u32,
    ) -> Result<(Vec<Listed>, Option<Position>), Error> {
        let (region, now) = (allowed.call().region.clone(), allowed.call().confirmed_time());
        let search = move |tx: &Tx<'_>| {
            let start = after.map_or_else(|| Position::start(tx, query.order), Ok)?;
            if !start.can_continue(tx, query.by)? {
                return Err(Error::invalid_page_token());
            }
            query.run(tx, &region, start, size, now)
        };
        self.core.store.read(search).await
    }

    /// The secret as it is now, and its versions with a number below `before`, newest first.
    pub async fn versions(
        &self,
        secret: OnSecret<'_>,
        include_unlabelled: bool,
        before: i64,
        limit: u32,
    ) -> Result<(Secret, Vec<Version>), Error> {
        let id = secret.into_inner().id;
        let list = move |tx: &Tx<'_>| {
            let secret = Secret::with_id(tx, &id)?.ok_or_else(super::errors::no_such_secret)?;
            let mut found = match include_unlabelled {
                true => versions::page(tx, &secret, before, limit)?,
                false => versions::labelled(tx, &secret)?,
            };
            found.retain(|version| version.number < before);
            Ok((secret, found))
        };
        self.core.store.read(list).await
    }
}
