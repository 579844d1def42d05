//! A CA's tags, policy and permissions, and the ways of sharing it that cannot exist here.

use keyward_core::ca::{ACM, Permission};
use keyward_core::call::Call;
use keyward_core::tags::{Tag, Tags};
use keyward_core::{Error, ErrorKind, Services, tags};
use serde_json::{Value, json};

use super::wire;
use crate::aws::members::{Empty, Epoch};
use crate::aws::paging::Page;

pub async fn tag(
    services: &Services,
    call: &Call,
    request: wire::ChangeTags,
) -> Result<Empty, Error> {
    let (arn, added) = (&request.certificate_authority_arn, checked_tags(&request.tags)?);
    let ca = services.cas.authorize_tagging(call, arn, &added).await?;
    services.cas.tag(ca, added).await?;
    Ok(Empty {})
}

pub async fn untag(
    services: &Services,
    call: &Call,
    request: wire::ChangeTags,
) -> Result<Empty, Error> {
    let (arn, named) = (&request.certificate_authority_arn, checked_tags(&request.tags)?);
    let ca = services.cas.authorize_tagging(call, arn, &named).await?;
    services.cas.untag(ca, request.tags).await?;
    Ok(Empty {})
}

pub async fn list_tags(
    services: &Services,
    call: &Call,
    request: wire::ListWithin,
) -> Result<wire::TagList, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    let (listing, token) = (format!("tags {}", ca.id), request.next_token.as_deref());
    let page = Page::<String>::new(listing, token, request.max_results, tags::MAX_TAGS as u32)?;
    let mut tags = tags::to_list(ca.tags.clone());
    tags.retain(|tag| page.after.as_ref().is_none_or(|after| tag.key > *after));
    let next_token = page.finish(&mut tags, |tag| tag.key.clone());
    Ok(wire::TagList { tags, next_token })
}

pub async fn put_policy(
    services: &Services,
    call: &Call,
    request: wire::PutPolicy,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.resource_arn).await?;
    services.cas.put_policy(ca, &request.policy).await?;
    Ok(Empty {})
}

pub async fn get_policy(
    services: &Services,
    call: &Call,
    request: wire::NamedResource,
) -> Result<Value, Error> {
    let ca = services.cas.authorize(call, &request.resource_arn).await?;
    ca.require_not_deleted()?;
    let missing = || Error::not_found("the certificate authority has no policy");
    Ok(json!({"Policy": ca.policy.as_ref().ok_or_else(missing)?.text()}))
}

pub async fn delete_policy(
    services: &Services,
    call: &Call,
    request: wire::NamedResource,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.resource_arn).await?;
    services.cas.delete_policy(ca).await?;
    Ok(Empty {})
}

pub async fn create_permission(
    services: &Services,
    call: &Call,
    request: wire::CreatePermission,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    if !names_acm(call, &request.principal, request.source_account.as_deref()) {
        let message = format!(
            "a permission can name only {ACM}, in this account; for users and roles, use PutPolicy"
        );
        return Err(Error::new(ErrorKind::Inapplicable, message));
    }
    services.cas.create_permission(ca, request.actions.0).await?;
    Ok(Empty {})
}

pub async fn delete_permission(
    services: &Services,
    call: &Call,
    request: wire::DeletePermission,
) -> Result<Empty, Error> {
    let ca = services.cas.authorize(call, &request.certificate_authority_arn).await?;
    let names_acm = names_acm(call, &request.principal, request.source_account.as_deref());
    services.cas.delete_permission(ca, names_acm).await?;
    Ok(Empty {})
}

pub async fn list_permissions(
    services: &Services,
    call: &Call,
    request: wire::ListWithin,
) -> Result<Value, Error> {
    let arn = &request.certificate_authority_arn;
    let ca = services.cas.authorize(call, arn).await?;
    ca.require_not_deleted()?;
    // There is never a second page, so this only refuses any token.
    Page::<()>::new("permissions".into(), request.next_token.as_deref(), request.max_results, 1)?;
    let show = |Permission { actions, created_at }: &Permission| {
        let allowed: Vec<_> = actions.iter().map(|action| format!("acm-pca:{action}")).collect();
        let statement = json!({
            "Effect": "Allow", "Principal": {"Service": ACM}, "Action": allowed, "Resource": arn,
        });
        json!({
            "CertificateAuthorityArn": arn,
            "CreatedAt": Epoch(*created_at),
            "Principal": ACM,
            "SourceAccount": call.account(),
            "Actions": actions,
            "Policy": json!({"Version": "2012-10-17", "Statement": [statement]}).to_string(),
        })
    };
    Ok(json!({"Permissions": Vec::from_iter(ca.permission.as_ref().map(show))}))
}

pub async fn refuse_replicas(
    services: &Services,
    call: &Call,
    request: Value,
) -> Result<Empty, Error> {
    let why = "a CA has no replicas here, because its key cannot leave its device";
    refuse(services, call, &request, why).await
}

pub async fn refuse_associations(
    services: &Services,
    call: &Call,
    request: Value,
) -> Result<Empty, Error> {
    let why = "a CA has no associations here, because there is no AWS service to associate it with";
    refuse(services, call, &request, why).await
}

pub fn checked_tags(list: &[Tag]) -> Result<Tags, Error> {
    if list.is_empty() {
        return Err(Error::new(ErrorKind::InvalidTag, "Tags must hold at least one tag"));
    }
    Ok(tags::from_list(list)?)
}

async fn refuse(
    services: &Services,
    call: &Call,
    request: &Value,
    why: &str,
) -> Result<Empty, Error> {
    let arn = request["CertificateAuthorityArn"].as_str().unwrap_or("");
    services.cas.authorize(call, arn).await.and(Err(Error::new(ErrorKind::Unsupported, why)))
}

fn names_acm(call: &Call, principal: &str, account: Option<&str>) -> bool {
    principal == ACM && account.is_none_or(|account| account == call.account())
}
