//! ListSecrets and ListSecretVersionIds.

use jiff::Timestamp;
use keyward_store::Tx;

use super::filters::Filter;
use super::metadata::last_access;
use super::queries::order::Position;
use super::queries::{replicas, versions};
use super::wire::{self, SortBy, SortOrder};
use super::{Secret, SecretsManager};
use crate::aws::ApiError;
use crate::aws::constraints::{Epoch, Number};
use crate::aws::paging::{self, Page};
use crate::services::{Call, Resource};

const LARGEST_PAGE: u32 = 100;
/// After this many, a page is returned as it is, with a token to go on from there.
const MOST_EXAMINED: u32 = 20_000;

pub struct Query {
    filters: Vec<Filter>,
    include_deleted: bool,
    by: SortBy,
    order: SortOrder,
}

pub struct Listed {
    pub secret: Secret,
    pub is_replicated: bool,
}

impl Query {
    pub fn new(filters: Vec<wire::Filter>) -> Result<Self, ApiError> {
        let filters = filters.into_iter().map(Filter::new).collect::<Result<_, _>>()?;
        Ok(Self {
            filters,
            include_deleted: false,
            by: SortBy::Created,
            order: SortOrder::Ascending,
        })
    }

    /// Up to `size` secrets after `position`, and the place to go on from if there may be more.
    fn run(
        &self,
        tx: &Tx<'_>,
        region: &str,
        mut position: Position,
        size: u32,
        now: Timestamp,
    ) -> Result<(Vec<Listed>, Option<Position>), ApiError> {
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

impl SecretsManager {
    pub(super) async fn list(
        &self,
        call: &Call,
        request: wire::ListSecrets,
    ) -> Result<wire::SecretList, ApiError> {
        call.authorize(&Resource::any()).await?;
        let defaults = Query::new(request.filters.map(|filters| filters.0).unwrap_or_default())?;
        let query = Query {
            include_deleted: request.include_planned_deletion == Some(true),
            by: request.sort_by.unwrap_or(defaults.by),
            order: request.sort_order.unwrap_or(defaults.order),
            ..defaults
        };
        let (found, next_token) = self
            .search(call, query, request.next_token.as_deref(), request.max_results, LARGEST_PAGE)
            .await?;
        let entry = |listed| {
            let mut description = self.description(listed);
            description.secret_versions_to_stages = description.version_ids_to_stages.take();
            description
        };
        Ok(wire::SecretList { secret_list: found.into_iter().map(entry).collect(), next_token })
    }

    pub(super) async fn search<const MAX: i64>(
        &self,
        call: &Call,
        query: Query,
        token: Option<&str>,
        size: Option<Number<1, MAX>>,
        largest: u32,
    ) -> Result<(Vec<Listed>, Option<String>), ApiError> {
        let page = Page::<Position>::new(
            format!("secrets {} {} {}", call.region, query.by, query.order),
            token,
            size,
            largest,
        )?;
        let (region, now) = (call.region.clone(), call.now);
        self.core
            .store
            .read(move |tx| {
                let start =
                    page.after.clone().map_or_else(|| Position::start(tx, query.order), Ok)?;
                if !start.can_continue(tx, query.by)? {
                    return Err(paging::invalid_token());
                }
                let (found, next) = query.run(tx, &region, start, page.size(), now)?;
                Ok((found, next.and_then(|position| page.token(position))))
            })
            .await
    }

    pub(super) async fn list_versions(
        &self,
        call: &Call,
        request: wire::ListVersions,
    ) -> Result<wire::VersionList, ApiError> {
        let secret = self.authorized(call, &request.secret_id, Resource::default()).await?;
        let page = Page::new(
            format!("versions {}", self.arn(&secret)),
            request.next_token.as_deref(),
            request.max_results,
            LARGEST_PAGE,
        )?;
        let (before, limit, id) =
            (page.after.unwrap_or(i64::MAX), page.fetch_limit(), secret.id.clone());
        let (secret, mut found) = self
            .core
            .store
            .read(move |tx| {
                let secret = Secret::with_id(tx, &id)?.ok_or_else(super::errors::no_such_secret)?;
                let found = match request.include_deprecated {
                    Some(true) => versions::page(tx, &secret, before, limit)?,
                    _ => versions::labelled(tx, &secret)?
                        .into_iter()
                        .filter(|version| version.number < before)
                        .collect(),
                };
                Ok::<_, ApiError>((secret, found))
            })
            .await?;
        let next_token = page.finish(&mut found, |version| version.number);
        let entries = found.into_iter().map(|version| wire::VersionEntry {
            version_stages: secret.stages.labels_of(&version.id),
            version_id: version.id,
            created_date: Epoch(version.created_at),
            last_accessed_date: last_access(version.accessed_at),
            kms_key_ids: vec![
                secret.kms_key_id.clone().unwrap_or_else(|| "DefaultEncryptionKey".into()),
            ],
        });
        Ok(wire::VersionList {
            versions: entries.collect(),
            arn: self.arn(&secret),
            name: secret.name,
            next_token,
        })
    }
}
