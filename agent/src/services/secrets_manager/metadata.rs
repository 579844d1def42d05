//! Describing and tagging a secret.

use jiff::Timestamp;

use super::listing::Listed;
use super::{Secret, SecretsManager, wire};
use crate::aws::ApiError;
use crate::aws::constraints::{Empty, Epoch};
use crate::aws::tags::{self, Tags};
use crate::services::{Call, Resource};

impl SecretsManager {
    pub(super) async fn describe(
        &self,
        call: &Call,
        request: wire::Named,
    ) -> Result<wire::Description, ApiError> {
        let secret = self.authorized(call, &request.secret_id, Resource::default()).await?;
        let replication_status = Some(self.replication_status(&secret.id).await?)
            .filter(|replicas| !replicas.is_empty());
        let listed = Listed { secret, is_replicated: replication_status.is_some() };
        Ok(wire::Description { replication_status, ..self.description(listed) })
    }

    pub(super) async fn tag(
        &self,
        call: &Call,
        request: wire::TagSecret,
    ) -> Result<Empty, ApiError> {
        let added = tags::from_list(&request.tags).map_err(ApiError::constraint)?;
        let asked = Resource::default().with_request_tags(&added);
        self.retag(call, &request.secret_id, asked, move |tags| {
            tags::merge(tags, added.clone()).map_err(ApiError::constraint)
        })
        .await
    }

    pub(super) async fn untag(
        &self,
        call: &Call,
        request: wire::UntagSecret,
    ) -> Result<Empty, ApiError> {
        let keys = request.tag_keys.0;
        let asked = keys
            .iter()
            .fold(Resource::default(), |asked, key| asked.with_key("aws:TagKeys", &**key));
        self.retag(call, &request.secret_id, asked, move |tags| {
            tags.retain(|key, _| keys.iter().all(|removed| removed.0 != *key));
            Ok(())
        })
        .await
    }

    /// As on AWS, a change of tags that would cost the caller the right to make it is refused.
    async fn retag(
        &self,
        call: &Call,
        secret_id: &str,
        asked: Resource,
        change: impl Fn(&mut Tags) -> Result<(), ApiError> + Send + 'static,
    ) -> Result<Empty, ApiError> {
        let mut secret = self.authorized(call, secret_id, asked.clone()).await?;
        change(&mut secret.tags)?;
        call.require(call.action(), &self.resource(call, secret_id, Some(&secret), asked))?;
        self.edit(call, &secret, move |_, secret| change(&mut secret.tags).map(|()| Empty {})).await
    }

    pub(super) fn description(&self, listed: Listed) -> wire::Description {
        let (arn, primary_region) =
            (self.arn(&listed.secret), listed.primary_region().map(str::to_owned));
        let Secret {
            name,
            description,
            kms_key_id,
            tags,
            stages,
            rotation,
            created_at,
            changed_at,
            accessed_at,
            deleted_at,
            ..
        } = listed.secret;
        let rotation = rotation.as_ref();
        wire::Description {
            arn,
            name,
            description,
            kms_key_id,
            rotation_enabled: rotation.map(|rotation| rotation.enabled),
            rotation_lambda_arn: rotation.map(|rotation| rotation.function.clone()),
            rotation_rules: rotation.and_then(|rotation| rotation.rules.clone()),
            last_rotated_date: rotation.and_then(|rotation| rotation.last_rotated_at).map(Epoch),
            next_rotation_date: rotation.and_then(|rotation| rotation.deadline()).map(Epoch),
            created_date: Epoch(created_at),
            last_changed_date: Epoch(changed_at),
            last_accessed_date: last_access(accessed_at),
            deleted_date: deleted_at.map(Epoch),
            tags: Some(tags::to_list(tags)).filter(|tags| !tags.is_empty()),
            version_ids_to_stages: Some(stages.by_version())
                .filter(|versions| !versions.is_empty()),
            secret_versions_to_stages: None,
            primary_region,
            replication_status: None,
        }
    }
}

pub fn last_access(accessed_at: Timestamp) -> Option<Epoch> {
    (accessed_at != Timestamp::UNIX_EPOCH).then_some(Epoch(accessed_at))
}
