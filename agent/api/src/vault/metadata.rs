//! A key's metadata, a mount's settings, and listing.

use std::collections::BTreeMap;

use hyper::StatusCode;
use keyward_core::call::Authorized;
use keyward_core::kv::{
    Changes, CustomChanges, Document, MetadataChanges, Settings, Target, Version,
};
use keyward_core::{Error, Services};
use serde_json::{Value, json};

use super::data::deletion_time;
use super::protocol::errors::{bad_request, not_found};
use super::protocol::{Fields, Kind, Loose, Reply, Request, Schema, Verb, duration};

const SCHEMA: Schema = Schema {
    tells_create_from_update: true,
    ..Schema::with_path(&[
        ("max_versions", Kind::Integer),
        ("cas_required", Kind::Boolean),
        ("metadata_cas_required", Kind::Boolean),
        ("metadata_cas", Kind::Integer),
        ("delete_version_after", Kind::Seconds),
        ("custom_metadata", Kind::Map),
        ("after", Kind::Text),
        ("limit", Kind::Integer),
    ])
};
const CONFIG_SCHEMA: Schema = Schema::plain(&[
    ("max_versions", Kind::Integer),
    ("cas_required", Kind::Boolean),
    ("metadata_cas_required", Kind::Boolean),
    ("delete_version_after", Kind::SignedSeconds),
]);

pub async fn read_config(
    _: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let fields = request.fields(&CONFIG_SCHEMA)?;
    Ok(Reply::data(&shown(target.mount.settings))?.with_warnings(fields.warnings))
}

pub async fn write_config(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    services.kv.configure(target, changes(&request.fields(&CONFIG_SCHEMA)?)?).await?;
    Ok(Reply::no_content())
}

pub async fn read(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let fields = request.fields(&SCHEMA)?;
    let (metadata, versions) = services.kv.metadata(target).await?.ok_or_else(not_found)?;
    let show = |version: &Version| {
        json!({
            "created_time": version.created_at,
            "deletion_time": deletion_time(version),
            "destroyed": version.destroyed,
        })
    };
    let versions: BTreeMap<_, _> = versions.iter().map(|one| (one.number, show(one))).collect();
    let mut shown = shown(metadata.settings);
    shown["created_time"] = json!(metadata.created_at);
    shown["updated_time"] = json!(metadata.updated_at);
    shown["current_version"] = json!(metadata.current_version);
    shown["oldest_version"] = json!(metadata.oldest_version);
    shown["current_metadata_version"] = json!(metadata.revision);
    shown["custom_metadata"] = json!(Some(metadata.custom).filter(|custom| !custom.is_empty()));
    shown["versions"] = json!(versions);
    Ok(Reply::data(&shown)?.with_warnings(fields.warnings))
}

pub async fn list(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let fields = request.fields(&SCHEMA)?;
    let limit = fields.integer("limit").and_then(|limit| usize::try_from(limit).ok());
    let names = services.kv.list(target, fields.text("after").unwrap_or_default(), limit).await?;
    if names.is_empty() {
        return Err(not_found());
    }
    Ok(Reply::data(&json!({"keys": names}))?.with_warnings(fields.warnings))
}

/// Both the write, which may create the key, and the patch.
pub async fn write(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    let (fields, is_patch) = (request.fields(&SCHEMA)?, request.verb == Verb::Patch);
    let (settings, cas) = (changes(&fields)?, fields.integer("metadata_cas"));
    let custom = fields.map("custom_metadata").map(|map| custom(map, is_patch)).transpose()?;
    if settings == Changes::default() && custom.is_none() {
        return Ok(Reply::no_content());
    }
    if is_patch && !target.has_key() {
        return Ok(Reply::no_content().with_status(StatusCode::NOT_FOUND));
    }
    let mount =
        services.kv.change_metadata(target, MetadataChanges { settings, custom, cas }).await?;
    Ok(Reply::warnings(overruled(settings, mount)).with_warnings(fields.warnings))
}

pub async fn delete(
    services: &Services,
    target: Authorized<'_, Target>,
    request: &Request,
) -> Result<Reply, Error> {
    request.fields(&SCHEMA)?;
    services.kv.delete_key(target).await?;
    Ok(Reply::no_content())
}

fn changes(fields: &Fields) -> Result<Changes, Error> {
    // Vault wraps it round, so that a huge number can turn into a small one that destroys versions.
    let max_versions = fields
        .integer("max_versions")
        .map(|count| if count < 0 { Ok(u32::MAX) } else { u32::try_from(count) })
        .transpose();
    Ok(Changes {
        max_versions: max_versions.map_err(|_| bad_request("max_versions is too large"))?,
        cas_required: fields.boolean("cas_required"),
        metadata_cas_required: fields.boolean("metadata_cas_required"),
        delete_version_after: fields.integer("delete_version_after").map(|seconds| seconds.max(-1)),
    })
}

fn custom(map: Document, is_patch: bool) -> Result<CustomChanges, Error> {
    let Document::Object(members) = map else { return CustomChanges::new(BTreeMap::new(), true) };
    let entry = |(name, value): (String, Document)| match is_patch && value.is_null() {
        true => Ok((name, None)),
        false => value.loose_text("").map(|text| (name, Some(text))),
    };
    let invalid = |problem| bad_request(format!("custom_metadata validation failed: {problem}"));
    let entries = members.into_iter().map(entry).collect::<Result<_, _>>().map_err(invalid)?;
    CustomChanges::new(entries, !is_patch)
}

pub fn shown(settings: Settings) -> Value {
    json!({
        "max_versions": settings.max_versions,
        "cas_required": settings.cas_required,
        "metadata_cas_required": settings.metadata_cas_required,
        "delete_version_after": duration::format(settings.delete_version_after),
    })
}

fn overruled(changes: Changes, mount: Settings) -> Vec<String> {
    let flags = [
        ("cas_required", changes.cas_required, mount.cas_required),
        ("metadata_cas_required", changes.metadata_cas_required, mount.metadata_cas_required),
    ];
    let ignored =
        flags.into_iter().filter(|(_, wanted, mandated)| *wanted == Some(false) && *mandated);
    let why = "set to false, but is mandated by backend config. This value will be ignored.";
    ignored.map(|(name, ..)| format!("{name:?} {why}")).collect()
}
