//! A key's metadata, and listing.

use std::collections::BTreeMap;

use hyper::StatusCode;
use serde_json::json;

use super::config::{Changes, Settings};
use super::protocol::errors::{bad_request, listed, not_found};
use super::protocol::{Document, Kind, Operation, Reply, Request, Schema, is_printable};
use super::queries::versions;
use super::{Key, Kv, Target, Writable};
use crate::aws::ApiError;
use crate::services::Call;

pub const SCHEMA: Schema = Schema {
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
const MAX_LISTED: usize = 250_000;
const MAX_CUSTOM_KEYS: usize = 64;
const MAX_CUSTOM_KEY_BYTES: usize = 128;
const MAX_CUSTOM_VALUE_BYTES: usize = 512;

/// Changes to custom metadata. A patch removes the names that have no value.
struct CustomChanges {
    replaces_all: bool,
    entries: BTreeMap<String, Option<String>>,
}

impl Kv {
    pub(super) async fn read_metadata(
        &self,
        request: &Request,
        target: Target,
    ) -> Result<Reply, ApiError> {
        let fields = request.fields(&SCHEMA)?;
        let (key, versions) = self
            .core
            .store
            .read(move |tx| {
                let key = Key::find(tx, &target.mount, &target.path)?.ok_or_else(not_found)?;
                let versions = versions::all(tx, &key)?;
                Ok::<_, ApiError>((key, versions))
            })
            .await?;
        let mut shown = key.metadata.settings.shown();
        for (name, value) in [
            ("created_time", json!(key.metadata.created_at)),
            ("updated_time", json!(key.metadata.updated_at)),
            ("current_version", json!(key.metadata.current_version)),
            ("oldest_version", json!(key.metadata.oldest_version)),
            ("current_metadata_version", json!(key.metadata.revision)),
            ("custom_metadata", key.custom_metadata()),
            (
                "versions",
                json!(
                    versions
                        .iter()
                        .map(|version| (version.number, version.shown()))
                        .collect::<BTreeMap<_, _>>()
                ),
            ),
        ] {
            shown[name] = value;
        }
        Ok(Reply::data(&shown)?.with_warnings(fields.warnings))
    }

    pub(super) async fn list(&self, request: &Request, target: Target) -> Result<Reply, ApiError> {
        let fields = request.fields(&SCHEMA)?;
        let limit = fields
            .integer("limit")
            .and_then(|limit| usize::try_from(limit).ok())
            .filter(|limit| (1..=MAX_LISTED).contains(limit));
        let after = fields.text("after").unwrap_or_default();
        match self
            .core
            .store
            .read(move |tx| {
                Key::children(
                    tx,
                    &target.mount,
                    &target.path,
                    &after,
                    limit.unwrap_or(MAX_LISTED + 1),
                )
            })
            .await?
        {
            names if names.is_empty() => Err(not_found()),
            names if names.len() > MAX_LISTED => Err(bad_request(format!(
                "the folder has more than {MAX_LISTED} entries; page with limit and after"
            ))),
            names => Ok(Reply::data(&json!({"keys": names}))?.with_warnings(fields.warnings)),
        }
    }

    /// Both the write, which may create the key, and the patch.
    pub(super) async fn write_metadata(
        &self,
        call: &Call,
        request: &Request,
        target: Target,
    ) -> Result<Reply, ApiError> {
        let (fields, is_patch) = (request.fields(&SCHEMA)?, request.operation == Operation::Patch);
        let (changes, cas, now) =
            (Changes::read(&fields)?, fields.integer("metadata_cas"), call.now);
        let custom = fields
            .map("custom_metadata")
            .map(|map| CustomChanges::read(map, is_patch))
            .transpose()?;
        let is_new = target.existing.is_none();
        if changes == Changes::default() && custom.is_none() {
            return Ok(Reply::no_content());
        }
        if is_patch && is_new {
            return Ok(Reply::no_content().with_status(StatusCode::NOT_FOUND));
        }
        let writable = match Writable::existing(target.clone()) {
            Some(existing) => existing,
            None => self.writable(target, call.now).await?.0,
        };
        let warnings = self
            .core
            .store
            .write(move |tx| {
                let (mount, mut key) = writable.load(tx)?;
                let metadata = &mut key.metadata;
                match cas {
                    Some(expected) if is_new && expected != 0 => {
                        return Err(bad_request(
                            "metadata_cas must be 0 when creating new metadata",
                        ));
                    }
                    Some(expected) if expected != metadata.revision => {
                        return Err(bad_request(
                            "metadata check-and-set parameter does not match the current version",
                        ));
                    }
                    None if metadata.settings.within(mount.settings).metadata_cas_required => {
                        return Err(bad_request(
                            "metadata check-and-set parameter required for this call",
                        ));
                    }
                    _ => {}
                }
                custom.map_or(Ok(()), |custom| custom.apply(&mut metadata.custom))?;
                (metadata.settings, metadata.revision, metadata.updated_at) =
                    (changes.applied_to(metadata.settings), metadata.revision + 1, now);
                key.save(tx)?;
                Ok(overruled(changes, mount.settings))
            })
            .await?;
        Ok(Reply::warnings(warnings).with_warnings(fields.warnings))
    }
}

fn overruled(changes: Changes, mount: Settings) -> Vec<String> {
    let flags = [
        ("cas_required", changes.cas_required, mount.cas_required),
        ("metadata_cas_required", changes.metadata_cas_required, mount.metadata_cas_required),
    ];
    let ignored =
        flags.into_iter().filter(|(_, wanted, mandated)| *wanted == Some(false) && *mandated);
    ignored.map(|(name, ..)| format!("{name:?} set to false, but is mandated by backend config. This value will be ignored.")).collect()
}

impl CustomChanges {
    fn read(map: Document, is_patch: bool) -> Result<Self, ApiError> {
        let Document::Object(members) = map else {
            return Ok(Self { replaces_all: true, entries: BTreeMap::new() });
        };
        let entry = |(name, value): (String, Document)| match is_patch && value.is_null() {
            true => Ok((name, None)),
            false => value.loose_text("").map(|text| (name, Some(text))),
        };
        let entries: BTreeMap<_, _> = members
            .into_iter()
            .map(entry)
            .collect::<Result<_, _>>()
            .map_err(|problem| bad_request(invalid_custom(problem)))?;
        check_custom(
            &entries
                .iter()
                .filter_map(|(name, value)| Some((name.clone(), value.clone()?)))
                .collect(),
        )?;
        Ok(Self { replaces_all: !is_patch, entries })
    }

    fn apply(self, custom: &mut BTreeMap<String, String>) -> Result<(), ApiError> {
        custom.retain(|name, _| !self.replaces_all && !self.entries.contains_key(name));
        custom.extend(self.entries.into_iter().filter_map(|(name, value)| Some((name, value?))));
        check_custom(custom)
    }
}

fn check_custom(custom: &BTreeMap<String, String>) -> Result<(), ApiError> {
    let mut problems = Vec::new();
    if custom.len() > MAX_CUSTOM_KEYS {
        return Err(bad_request(listed(&[invalid_custom(format!(
            "payload must contain at most {MAX_CUSTOM_KEYS} keys, provided {}",
            custom.len()
        ))])));
    }
    for (name, value) in custom {
        if !(1..=MAX_CUSTOM_KEY_BYTES).contains(&name.len()) {
            problems.push(format!(
                "length of key {name:?} is {} but must be 0 < len(key) <= {MAX_CUSTOM_KEY_BYTES}",
                name.len()
            ));
        }
        if !(1..=MAX_CUSTOM_VALUE_BYTES).contains(&value.len()) {
            problems.push(format!("length of value for key {name:?} is {} but must be 0 < len(value) <= {MAX_CUSTOM_VALUE_BYTES}", value.len()));
        }
        if !is_printable(name) {
            problems.push(format!("key {name:?} ({name}) contains unprintable characters"));
        }
        if !is_printable(value) {
            problems.push(format!("value for key {name:?} contains unprintable characters"));
        }
    }
    if problems.is_empty() {
        Ok(())
    } else {
        Err(bad_request(listed(&problems.into_iter().map(invalid_custom).collect::<Vec<_>>())))
    }
}

fn invalid_custom(problem: String) -> String {
    format!("custom_metadata validation failed: {problem}")
}
