//! A CA's tags.

use super::{DEVICE_TAG, PrivateCa, wire};
use crate::aws::ApiError;
use crate::aws::constraints::Empty;
use crate::aws::paging::Page;
use crate::aws::tags::{self, Tag, TagError, Tags};
use crate::services::{Call, Resource};

pub(super) const INVALID_TAG: &str = "InvalidTagException";

impl PrivateCa {
    pub(super) async fn tag(
        &self,
        call: &Call,
        request: wire::ChangeTags,
    ) -> Result<Empty, ApiError> {
        let added = checked(&request.tags)?;
        let authority = self
            .authorized(
                call,
                &request.certificate_authority_arn,
                Resource::default().with_request_tags(&added),
            )
            .await?;
        if added.get(DEVICE_TAG).is_some_and(|device| *device != authority.key.device) {
            return Err(ApiError::new(
                INVALID_TAG,
                format!(
                    "{DEVICE_TAG}: the CA's key is in {:?}, and cannot be moved",
                    authority.key.device
                ),
            ));
        }
        self.change(call, &authority, move |tx, mut authority| {
            authority.require_not_deleted()?;
            tags::merge(&mut authority.tags, added).map_err(api_error)?;
            authority.save_tags(tx)?;
            Ok(Empty {})
        })
        .await
    }

    /// A tag that is given with a value is removed only if it has that value.
    pub(super) async fn untag(
        &self,
        call: &Call,
        request: wire::ChangeTags,
    ) -> Result<Empty, ApiError> {
        let named =
            checked(&request.tags).map_err(|error| ApiError { code: INVALID_TAG, ..error })?;
        let authority = self
            .authorized(
                call,
                &request.certificate_authority_arn,
                Resource::default().with_request_tags(&named),
            )
            .await?;
        self.change(call, &authority, move |tx, mut authority| {
            authority.require_not_deleted()?;
            authority.tags.retain(|key, value| {
                !request.tags.iter().any(|tag| {
                    tag.key == *key && tag.value.as_ref().is_none_or(|wanted| wanted == value)
                })
            });
            authority.save_tags(tx)?;
            Ok(Empty {})
        })
        .await
    }

    pub(super) async fn list_tags(
        &self,
        call: &Call,
        request: wire::ListWithin,
    ) -> Result<wire::TagList, ApiError> {
        let authority =
            self.authorized(call, &request.certificate_authority_arn, Resource::default()).await?;
        let page = Page::<String>::new(
            format!("tags {}", authority.id),
            request.next_token.as_deref(),
            request.max_results,
            tags::MAX_TAGS as u32,
        )?;
        let mut tags = tags::to_list(authority.tags);
        tags.retain(|tag| page.after.as_ref().is_none_or(|after| tag.key > *after));
        let next_token = page.finish(&mut tags, |tag| tag.key.clone());
        Ok(wire::TagList { tags, next_token })
    }
}

pub(super) fn checked(list: &[Tag]) -> Result<Tags, ApiError> {
    if list.is_empty() {
        return Err(ApiError::new(INVALID_TAG, "Tags must hold at least one tag"));
    }
    tags::from_list(list).map_err(api_error)
}

fn api_error(error: TagError) -> ApiError {
    match error {
        TagError::Invalid(_) => ApiError::new(INVALID_TAG, error),
        TagError::TooMany => ApiError::new("TooManyTagsException", error),
    }
}
