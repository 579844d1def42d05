//! Tags on trust anchors, profiles and CRLs.

use keyward_base::arn::Arn;
use serde_json::{Value, json};

use super::records::Content;
use super::{Anchor, Crl, Profile, RolesAnywhere, wire};
use crate::aws::ApiError;
use crate::aws::tags::{self, TagError, Tags};
use crate::services::{Call, Resource};

enum Edit {
    Nothing,
    Add(Tags),
    Remove(Tags),
}

impl RolesAnywhere {
    pub(super) async fn tag(
        &self,
        call: &Call,
        request: wire::TagResource,
    ) -> Result<Value, ApiError> {
        self.edit_tags(call, &request.resource_arn, Edit::Add(checked(Some(request.tags))?)).await
    }

    pub(super) async fn untag(
        &self,
        call: &Call,
        request: wire::UntagResource,
    ) -> Result<Value, ApiError> {
        let keys = request.tag_keys.0.into_iter().map(|key| (key.0, String::new()));
        self.edit_tags(call, &request.resource_arn, Edit::Remove(keys.collect())).await
    }

    pub(super) async fn list_tags(
        &self,
        call: &Call,
        request: wire::ListTags,
    ) -> Result<Value, ApiError> {
        self.edit_tags(call, &request.resource_arn, Edit::Nothing).await
    }

    async fn edit_tags(&self, call: &Call, arn: &str, edit: Edit) -> Result<Value, ApiError> {
        match Arn::parse(arn)
            .and_then(|arn| arn.resource.trim_start_matches("alias/").split('/').next())
        {
            Some(Anchor::KIND) => self.edit_tags_of::<Anchor>(call, arn, edit).await,
            Some(Profile::KIND) => self.edit_tags_of::<Profile>(call, arn, edit).await,
            Some(Crl::KIND) => self.edit_tags_of::<Crl>(call, arn, edit).await,
            _ => Err(ApiError::constraint(
                "resourceArn: must be the ARN of a trust anchor, a profile or a CRL",
            )),
        }
    }

    async fn edit_tags_of<C: Content>(
        &self,
        call: &Call,
        arn: &str,
        edit: Edit,
    ) -> Result<Value, ApiError> {
        let (Edit::Add(named) | Edit::Remove(named)) = &edit else {
            let tags = self.authorized::<C>(call, arn, Resource::default()).await?.tags;
            return Ok(
                json!({"tags": tags.into_iter().map(|(key, value)| wire::Tag { key, value }).collect::<Vec<_>>()}),
            );
        };
        let record =
            self.authorized::<C>(call, arn, Resource::default().with_request_tags(named)).await?;
        self.change(call, record, move |_, record| {
            match edit {
                Edit::Add(added) => tags::merge(&mut record.tags, added).map_err(refusal)?,
                Edit::Remove(removed) => record.tags.retain(|key, _| !removed.contains_key(key)),
                Edit::Nothing => {}
            }
            Ok(())
        })
        .await?;
        Ok(json!({}))
    }
}

pub fn checked(list: Option<wire::Tags>) -> Result<Tags, ApiError> {
    let list: Vec<_> = list
        .into_iter()
        .flat_map(|list| list.0)
        .map(|tag| tags::Tag { key: tag.key, value: Some(tag.value) })
        .collect();
    tags::from_list(&list).map_err(refusal)
}

fn refusal(error: TagError) -> ApiError {
    match error {
        TagError::TooMany => ApiError::new("TooManyTagsException", error),
        TagError::Invalid(_) => ApiError::constraint(error),
    }
}
