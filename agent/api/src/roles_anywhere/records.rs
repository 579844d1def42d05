//! The operations that trust anchors, profiles and CRLs have in common, and how each is shown.

use keyward_core::call::{Call, Resource};
use keyward_core::federation::{
    Anchor, Changed, Common, Content, Crl, Naming, Profile, Record, iso_time,
};
use keyward_core::identity::ROLES_ANYWHERE;
use keyward_core::{Error, Services};
use serde_json::{Value, json};

use super::{tagging, wire};
use crate::aws::paging::Page;

/// Small, because a CRL's data comes with it.
const LARGEST_PAGE: u32 = 50;

/// A record's content is shown as it is stored, and then completed.
pub trait Shown: Content {
    /// In replies.
    const MEMBER: &str;

    fn complete(&self, _shown: &mut Value, _account: &str) {}
}

impl Shown for Anchor {
    const MEMBER: &str = "trustAnchor";

    fn complete(&self, shown: &mut Value, account: &str) {
        let show = |(setting, is_custom)| {
            let mut shown = json!(setting);
            shown["configuredBy"] = if is_custom { account } else { ROLES_ANYWHERE }.into();
            shown
        };
        shown["crlDpRevocationEnabled"] = json!(false);
        shown["notificationSettings"] = self.notifications().map(show).collect();
    }
}

impl Shown for Profile {
    const MEMBER: &str = "profile";
}

impl Shown for Crl {
    const MEMBER: &str = "crl";
}

pub async fn get<C: Shown>(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Value, Error> {
    let record = services.federation.authorize::<C>(call, &request.id).await?;
    Ok(reply(services, &record))
}

pub async fn list<C: Shown>(
    services: &Services,
    call: &Call,
    request: wire::Listing,
) -> Result<Value, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let listing = format!("{} {}", C::KIND, call.region);
    let page = Page::new(listing, request.next_token.as_deref(), request.page_size, LARGEST_PAGE)?;
    let mut records =
        services.federation.list::<C>(allowed, page.start(), page.fetch_limit()).await?;
    let next_token =
        page.finish(&mut records, |record| (record.created_at.as_millisecond(), record.id.clone()));
    let shown: Vec<_> = records.iter().map(|record| shown(services, record)).collect();
    Ok(without_nulls(json!({format!("{}s", C::MEMBER): shown, "nextToken": next_token})))
}

pub async fn enable<C: Shown>(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Value, Error> {
    let record = services.federation.authorize::<C>(call, &request.id).await?;
    Ok(changed(services, services.federation.set_enabled(record, true).await?))
}

pub async fn disable<C: Shown>(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Value, Error> {
    let record = services.federation.authorize::<C>(call, &request.id).await?;
    Ok(changed(services, services.federation.set_enabled(record, false).await?))
}

pub async fn delete<C: Shown>(
    services: &Services,
    call: &Call,
    request: wire::Named,
) -> Result<Value, Error> {
    let record = services.federation.authorize::<C>(call, &request.id).await?;
    Ok(reply(services, &services.federation.delete(record).await?))
}

pub fn common(
    name: wire::Name,
    alias: Option<wire::Alias>,
    enabled: bool,
    tags: Option<wire::Tags>,
) -> Result<Common, Error> {
    Ok(Common { naming: naming(Some(name), alias), enabled, tags: tagging::checked(tags)? })
}

pub fn naming(name: Option<wire::Name>, alias: Option<wire::Alias>) -> Naming {
    Naming { name: name.map(String::from), alias: alias.map(String::from) }
}

pub fn reply<C: Shown>(services: &Services, record: &Record<C>) -> Value {
    json!({C::MEMBER: shown(services, record)})
}

pub fn changed<C: Shown>(services: &Services, changed: Changed<C>) -> Value {
    let mut reply = reply(services, &changed.record);
    if let Some(alias) = changed.previous_alias {
        reply[C::MEMBER]["previousAliasName"] = alias.into();
    }
    reply
}

pub fn without_nulls(mut object: Value) -> Value {
    if let Value::Object(members) = &mut object {
        members.retain(|_, value| !value.is_null());
    }
    object
}

fn shown<C: Shown>(services: &Services, record: &Record<C>) -> Value {
    let arn = |kind: &str, id: &str| services.federation.arn(&record.region, kind, id);
    let alias_arn = record.alias.as_ref().map(|alias| arn(&format!("alias/{}", C::KIND), alias));
    let mut shown = json!(record.content);
    shown[format!("{}Id", C::MEMBER)] = json!(record.id);
    shown[format!("{}Arn", C::MEMBER)] = json!(arn(C::KIND, &record.id));
    shown["name"] = json!(record.name);
    shown["aliasName"] = json!(record.alias);
    shown["aliasArn"] = json!(alias_arn);
    shown["enabled"] = json!(record.enabled);
    shown["createdAt"] = json!(iso_time(record.created_at));
    shown["updatedAt"] = json!(iso_time(record.updated_at));
    record.content.complete(&mut shown, &services.core.account);
    without_nulls(shown)
}
