//! Reading, writing and deleting versions of a key's data.

use std::collections::{BTreeMap, BTreeSet};

use hyper::StatusCode;
use jiff::Timestamp;
use keyward_core::call::Authorized;
use keyward_core::kv::{Document, Found, Patched, Target, Version, VersionChange, Write};
use keyward_core::{Error, Services};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::protocol::errors::{bad_request, not_found};
use super::protocol::{Fields, Kind, Loose, Reply, Request, Schema};

const SCHEMA: Schema = Schema {
    tells_create_from_update: true,
    ..Schema::with_path(&[("version", Kind::Integer), ("options", Kind::Map), ("data", Kind::Map)])
};
const SUBKEYS_SCHEMA: Schema =
    Schema::with_path(&[("version", Kind::Integer), ("depth", Kind::Integer)]);
const VERSIONS_SCHEMA: Schema = Schema::with_path(&[("versions", Kind::Integers)]);

/// What reads and writes of data say about a version.
#[derive(Serialize)]
struct Description<'a> {
    created_time: Timestamp,
    custom_metadata: Option<&'a BTreeMap<String, String>>,
    deletion_time: String,
    destroyed: bool,
    version: i64,
}

pub async fn read(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    #[derive(Serialize)]
    struct Shown<'a> {
        data: Option<&'a RawValue>,
        metadata: Description<'a>,
    }
    let fields = request.fields(&SCHEMA)?;
    let found = find(services, &target, &fields).await?;
    let data = found.data.as_ref().map(|json| serde_json::from_slice(json.expose()));
    let shown =
        Shown { data: data.transpose().map_err(Error::internal)?, metadata: describe(&found) };
    Ok(Reply::data(&shown)?.with_status(status(&found)).with_warnings(fields.warnings))
}

pub async fn read_subkeys(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let fields = request.fields(&SUBKEYS_SCHEMA)?;
    let found = find(services, &target, &fields).await?;
    let levels = match fields.integer("depth") {
        None | Some(0) => usize::MAX,
        Some(depth) => usize::try_from(depth).unwrap_or(1),
    };
    let data = found.data.as_ref().map(|json| Document::parse(json.expose()));
    let subkeys = data.transpose().map_err(Error::internal)?.map(|data| data.outline(levels));
    let shown = json!({"subkeys": subkeys, "metadata": describe(&found)});
    Ok(Reply::data(&shown)?.with_status(status(&found)).with_warnings(fields.warnings))
}

pub async fn write(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let mut fields = request.fields(&SCHEMA)?;
    let written = services.kv.write(target, decode_write(&mut fields)?).await?;
    Ok(Reply::data(&describe(&written))?.with_warnings(fields.warnings))
}

pub async fn patch(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let mut fields = request.fields(&SCHEMA)?;
    // A missing key comes before a bad check-and-set.
    let outcome = match target.has_key() || fields.map("data").is_none() {
        true => services.kv.patch(target, decode_write(&mut fields)?).await?,
        false => Patched::NoVersion,
    };
    Ok(match outcome {
        Patched::Done(found) => Reply::data(&describe(&found))?.with_warnings(fields.warnings),
        Patched::Unreadable(found) => {
            Reply::data(&describe(&found))?.with_status(StatusCode::NOT_FOUND)
        }
        Patched::NoVersion => Reply::no_content().with_status(StatusCode::NOT_FOUND),
    })
}

pub async fn delete_latest(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    request.fields(&SCHEMA)?;
    services.kv.change_versions(target, VersionChange::Delete, None).await?;
    Ok(Reply::no_content())
}

pub async fn delete(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let numbers = numbers(request, "No version number provided")?;
    services.kv.change_versions(target, VersionChange::Delete, Some(numbers)).await?;
    Ok(Reply::no_content())
}

pub async fn undelete(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let numbers = numbers(request, "No version number provided")?;
    services.kv.change_versions(target, VersionChange::Undelete, Some(numbers)).await?;
    Ok(Reply::no_content())
}

pub async fn destroy(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let numbers = numbers(request, "no version number provided")?;
    services.kv.change_versions(target, VersionChange::Destroy, Some(numbers)).await?;
    Ok(Reply::no_content())
}

pub fn deletion_time(version: &Version) -> String {
    version.deleted_at.map(|time| time.to_string()).unwrap_or_default()
}

async fn find(
    services: &Services,
    target: &Authorized<'_, Target>,
    fields: &Fields,
) -> Result<Found, Error> {
    let number = fields.integer("version").filter(|number| *number > 0);
    services.kv.read(target, number).await?.ok_or_else(not_found)
}

fn numbers(request: &Request, if_none: &str) -> Result<BTreeSet<i64>, Error> {
    let numbers = request.fields(&VERSIONS_SCHEMA)?.integers("versions").unwrap_or_default();
    if numbers.is_empty() { Err(bad_request(if_none)) } else { Ok(numbers.into_iter().collect()) }
}

fn decode_write(fields: &mut Fields) -> Result<Write, Error> {
    let data = fields.take_map("data").ok_or_else(|| bad_request("no data provided"))?;
    let cas = match fields.map("options") {
        Some(Document::Object(options)) => options.get("cas").map(|cas| cas.loose_integer("")),
        _ => None,
    };
    let cas = cas.transpose().map_err(|_| bad_request("error parsing check-and-set parameter"))?;
    Ok(Write { data, cas })
}

fn describe(Found { version, custom, .. }: &Found) -> Description<'_> {
    Description {
        created_time: version.created_at,
        custom_metadata: Some(custom).filter(|custom| !custom.is_empty()),
        deletion_time: deletion_time(version),
        destroyed: version.destroyed,
        version: version.number,
    }
}

fn status(found: &Found) -> StatusCode {
    if found.data.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND }
}
