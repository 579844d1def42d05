//! Listing and restoring what the bin holds.

use keyward_core::call::{Call, Resource};
use keyward_core::retention::Retained;
use keyward_core::{Error, Services};

use super::wire;
use crate::aws::members::Epoch;
use crate::aws::paging::Page;

pub async fn list(
    services: &Services,
    call: &Call,
    request: wire::ListItems,
) -> Result<wire::ItemList, Error> {
    let allowed = call.authorize(Resource::any()).await?;
    let listing = format!("bin {}", call.region);
    let page = Page::new(listing, request.next_token.as_deref(), request.max_results, 1000)?;
    let (kind, after) = (request.resource_type, page.start());
    let mut found = services.bin.list_items(allowed, kind, after, page.fetch_limit()).await?;
    let next_token = page.finish(&mut found, |Retained { item, .. }| {
        (item.deleted_at.as_millisecond(), item.id.clone())
    });
    Ok(wire::ItemList { items: found.into_iter().map(describe).collect(), next_token })
}

pub async fn get(
    services: &Services,
    call: &Call,
    request: wire::NamedItem,
) -> Result<wire::Item, Error> {
    Ok(describe(services.bin.authorize_item(call, &request.id, None).await?.into_inner().0))
}

pub async fn restore(
    services: &Services,
    call: &Call,
    request: wire::Restore,
) -> Result<wire::Item, Error> {
    let name = request.name.map(String::from);
    let allowed = services.bin.authorize_item(call, &request.id, name).await?;
    Ok(describe(services.bin.restore(allowed).await?))
}

fn describe(Retained { item, resource }: Retained) -> wire::Item {
    wire::Item {
        resource,
        id: item.id,
        resource_type: item.resource_type,
        name: item.name,
        version: item.version,
        rule_id: item.rule_id,
        deleted_at: Epoch(item.deleted_at),
        expires_at: Epoch(item.expires_at),
        locked_until: item.locked_until.map(Epoch),
    }
}
