//! Tags on trust anchors, profiles and CRLs.

use keyward_base::arn::Arn;
use keyward_core::call::{Call, Resource};
use keyward_core::federation::{Anchor, Content, Crl, Profile};
use keyward_core::tags::{TagChange, Tags};
use keyward_core::{Error, Services, tags};
use serde_json::{Value, json};

use super::wire;

pub async fn tag(
    services: &Services,
    call: &Call,
    request: wire::TagResource,
) -> Result<Value, Error> {
    let change = TagChange::Add(checked(Some(request.tags))?);
    let asked = change.described();
    by_kind(services, call, &request.resource_arn, asked, Some(change)).await.map(|_| json!({}))
}

pub async fn untag(
    services: &Services,
    call: &Call,
    request: wire::UntagResource,
) -> Result<Value, Error> {
    let keys: Vec<String> = request.tag_keys.convert();
    let named = keys.iter().map(|key| (key.clone(), String::new())).collect();
    let (asked, change) = (Resource::default().with_request_tags(&named), TagChange::Remove(keys));
    by_kind(services, call, &request.resource_arn, asked, Some(change)).await.map(|_| json!({}))
}

pub async fn list_tags(
    services: &Services,
    call: &Call,
    request: wire::ListTags,
) -> Result<Value, Error> {
    let tags = by_kind(services, call, &request.resource_arn, Resource::default(), None).await?;
    let tags: Vec<_> = tags.into_iter().map(|(key, value)| wire::Tag { key, value }).collect();
    Ok(json!({"tags": tags}))
}

pub fn checked(list: Option<wire::Tags>) -> Result<Tags, Error> {
    let given = list.into_iter().flat_map(|list| list.0);
    let list: Vec<_> =
        given.map(|tag| tags::Tag { key: tag.key, value: Some(tag.value) }).collect();
    Ok(tags::from_list(&list)?)
}

/// Returns the tags that the record had before any change.
async fn by_kind(
    services: &Services,
    call: &Call,
    arn: &str,
    asked: Resource,
    change: Option<TagChange>,
) -> Result<Tags, Error> {
    let kind =
        Arn::parse(arn).and_then(|arn| arn.resource.trim_start_matches("alias/").split('/').next());
    match kind {
        Some(Anchor::KIND) => apply::<Anchor>(services, call, arn, asked, change).await,
        Some(Profile::KIND) => apply::<Profile>(services, call, arn, asked, change).await,
        Some(Crl::KIND) => apply::<Crl>(services, call, arn, asked, change).await,
        _ => Err(Error::invalid(
            "resourceArn: must be the ARN of a trust anchor, a profile or a CRL",
        )),
    }
}

async fn apply<C: Content>(
    services: &Services,
    call: &Call,
    arn: &str,
    asked: Resource,
    change: Option<TagChange>,
) -> Result<Tags, Error> {
    let record = services.federation.authorize_with::<C>(call, arn, asked).await?;
    let before = record.tags.clone();
    if let Some(change) = change {
        services.federation.retag(record, change).await?;
    }
    Ok(before)
}
