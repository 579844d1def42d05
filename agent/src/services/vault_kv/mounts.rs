//! `sys/mounts`, and the view of it that clients ask for before every call.

use std::collections::BTreeMap;

use keyward_store::Tx;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Kv;
use super::config::Settings;
use super::protocol::errors::{bad_request, preflight, unsupported_operation, unsupported_path};
use super::protocol::{Document, Fields, Kind, Operation, Reply, Request, Schema, duration};
use crate::aws::ApiError;
use crate::services::{Call, Resource};

const RESERVED: [&str; 5] = ["sys/", "auth/", "audit/", "cubbyhole/", "identity/"];
const MAX_MOUNTS: usize = 1000;
/// What Vault reports for a lease time that is not set.
const SYSTEM_LEASE_SECONDS: i64 = 768 * 3600;
const ENABLE_SCHEMA: Schema = Schema::with_path(&[
    ("type", Kind::Text),
    ("description", Kind::Text),
    ("options", Kind::Map),
    ("config", Kind::Map),
    ("local", Kind::Boolean),
    ("seal_wrap", Kind::Boolean),
    ("external_entropy_access", Kind::Boolean),
    ("plugin_name", Kind::Text),
    ("plugin_version", Kind::Text),
]);
const TUNE_SCHEMA: Schema = Schema::with_path(&[
    ("description", Kind::Text),
    ("options", Kind::Map),
    ("default_lease_ttl", Kind::Text),
    ("max_lease_ttl", Kind::Text),
    // OpenBao accepts it here without applying it, too.
    ("force_no_cache", Kind::Boolean),
]);

#[derive(Clone, Serialize, Deserialize)]
pub struct Mount {
    pub id: String,
    /// Ends with a slash.
    pub path: String,
    pub options: Options,
    pub settings: Settings,
}

/// Kept and shown. As in Vault's KV engine, which has no leases, none changes what it does.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Options {
    description: String,
    local: bool,
    seal_wrap: bool,
    force_no_cache: bool,
    default_lease_ttl: i64,
    max_lease_ttl: i64,
}

impl Kv {
    /// `rest` is what follows `sys/`.
    pub(super) async fn handle_mounts(
        &self,
        call: &Call,
        request: &Request,
        rest: &str,
    ) -> Result<Reply, ApiError> {
        if let Some(path) = after_segment(rest, "internal/ui/mounts")
            .filter(|_| request.operation == Operation::Read)
        {
            return self.visible_mounts(call, request, path).await;
        }
        call.authorize(&Resource::default().named(&request.path)).await?;
        let path = after_segment(rest, "mounts").ok_or_else(unsupported_path)?;
        let (folder, is_tune) = path
            .strip_suffix("/tune")
            .map_or((format!("{path}/"), false), |path| (format!("{path}/"), true));
        let all = self.core.store.read(Mount::all).await?;
        let mount = all.iter().find(|mount| mount.path == folder).cloned();
        match (request.operation, is_tune, mount) {
            (Operation::Read, ..) if path.is_empty() => Reply::repeated_data(by_path(&all)),
            _ if path.is_empty() => Err(unsupported_operation()),
            (Operation::Read, false, Some(mount)) => Reply::repeated_data(mount.shown()),
            (Operation::Read, false, None) => {
                Err(bad_request(format!("No secret engine mount at {folder}")))
            }
            (Operation::Read, true, Some(mount)) => Reply::repeated_data(mount.tuning()),
            (Operation::Read, true, None) => {
                Err(bad_request(format!("cannot fetch sysview for path {folder:?}")))
            }
            (Operation::Write, true, Some(mount)) => self.tune(request, mount).await,
            (Operation::Write, true, None) => {
                Err(bad_request(format!("tune of path {folder:?} failed: no mount entry found")))
            }
            (Operation::Write, false, _) => self.enable(request, folder).await,
            (Operation::Delete, false, _) if is_reserved(&folder) => {
                Err(bad_request(format!("cannot unmount {folder:?}")))
            }
            (Operation::Delete, false, mount) => self.disable(mount, call.now).await,
            _ => Err(unsupported_operation()),
        }
    }

    pub(super) async fn change_mount(
        &self,
        mount: Mount,
        change: impl FnOnce(&mut Mount) + Send + 'static,
    ) -> Result<Reply, ApiError> {
        self.core
            .store
            .write(move |tx| {
                let mut mount = Mount::with_id(tx, &mount.id)?.ok_or_else(ApiError::overtaken)?;
                change(&mut mount);
                mount.save(tx)?;
                Ok(Reply::no_content())
            })
            .await
    }

    /// A caller sees the mounts in which its policy allows anything.
    async fn visible_mounts(
        &self,
        call: &Call,
        request: &Request,
        path: &str,
    ) -> Result<Reply, ApiError> {
        let mut visible = self.core.store.read(Mount::all).await?;
        visible.retain(|mount| call.may_act_under(&super::protocol::ACTIONS, &mount.path));
        call.authorize(&Resource::default().named(&request.path).open_unless_denied()).await?;
        if path.is_empty() {
            return Reply::data(&json!({"secret": by_path(&visible), "auth": {}}));
        }
        let folder = format!("{path}/");
        let mount = visible
            .iter()
            .find(|mount| folder.starts_with(&mount.path))
            .ok_or_else(|| preflight(&folder))?;
        let mut shown = mount.shown();
        shown["path"] = mount.path.as_str().into();
        Reply::data(&shown)
    }

    async fn enable(&self, request: &Request, path: String) -> Result<Reply, ApiError> {
        let fields = request.fields(&ENABLE_SCHEMA)?;
        match (fields.text("type").unwrap_or_default().as_str(), requested_version(&fields)?) {
            ("", _) => return Err(bad_request("backend type must be specified as a string")),
            ("kv-v2", _) | ("kv", true) => {}
            ("kv" | "kv-v1" | "generic", _) => return Err(only_version_2()),
            (other, _) => {
                return Err(bad_request(format!("plugin not found in the catalog: {other}")));
            }
        }
        if is_reserved(&path) {
            return Err(bad_request(format!("cannot mount {path:?}")));
        }
        if fields.boolean("external_entropy_access") == Some(true)
            || fields.text("plugin_version").is_some_and(|version| !version.is_empty())
        {
            return Err(bad_request(
                "external_entropy_access and plugin_version are not supported",
            ));
        }
        let mut options = Options {
            description: description(&fields)?.unwrap_or_default(),
            local: fields.boolean("local").unwrap_or(false),
            seal_wrap: fields.boolean("seal_wrap").unwrap_or(false),
            ..Options::default()
        };
        if let Some(Document::Object(config)) = fields.map("config") {
            config.iter().try_for_each(|(name, value)| options.configure(name, value))?;
        }
        let new = Mount {
            id: keyward_base::random::uuid(),
            path,
            options,
            settings: Settings::default(),
        };
        self.core
            .store
            .write(move |tx| new.insert_if_path_is_free(tx))
            .await
            .map(|()| Reply::no_content())
    }

    async fn tune(&self, request: &Request, mount: Mount) -> Result<Reply, ApiError> {
        let (fields, mut options) = (request.fields(&TUNE_SCHEMA)?, mount.options.clone());
        requested_version(&fields)?;
        options.description = description(&fields)?.unwrap_or(options.description);
        for name in ["default_lease_ttl", "max_lease_ttl"] {
            fields
                .text(name)
                .filter(|text| !text.is_empty())
                .map_or(Ok(()), |text| options.configure(name, &Document::of(&text)))?;
        }
        self.change_mount(mount, |mount| mount.options = options).await?;
        Ok(Reply::warnings(fields.warnings))
    }

    async fn disable(&self, mount: Option<Mount>, now: jiff::Timestamp) -> Result<Reply, ApiError> {
        if let Some(mount) = mount {
            self.core.store.write(move |tx| mount.discard(tx, now)).await?;
            self.core.store.scrub_erased().await;
        }
        Ok(Reply::no_content())
    }
}

impl Options {
    fn configure(&mut self, name: &str, value: &Document) -> Result<(), ApiError> {
        let text = value.loose_text("").unwrap_or_else(|_| json!(value).to_string());
        let seconds = || match text.as_str() {
            "system" => Ok(0),
            text => {
                duration::parse(text).map_err(|problem| bad_request(format!("{name}: {problem}")))
            }
        };
        match (name, text.as_str()) {
            ("default_lease_ttl", _) => self.default_lease_ttl = seconds()?,
            ("max_lease_ttl", _) => self.max_lease_ttl = seconds()?,
            ("force_no_cache", flag) => self.force_no_cache = ["1", "true"].contains(&flag),
            // Clients send every member, most of them empty.
            (_, "" | "0" | "[]" | "{}") | ("listing_visibility", "hidden") => {}
            _ => return Err(bad_request(format!("the mount setting {name} is not supported"))),
        }
        Ok(())
    }
}

impl Mount {
    pub(super) fn insert_if_path_is_free(&self, tx: &Tx<'_>) -> Result<(), ApiError> {
        let all = Self::all(tx)?;
        if let Some(other) = all
            .iter()
            .find(|other| other.path.starts_with(&self.path) || self.path.starts_with(&other.path))
        {
            return Err(bad_request(format!("path is already in use at {}", other.path)));
        }
        if all.len() >= MAX_MOUNTS {
            return Err(bad_request(format!("there can be at most {MAX_MOUNTS} mounts")));
        }
        Ok(self.save(tx)?)
    }

    fn shown(&self) -> Value {
        let Options {
            description,
            local,
            seal_wrap,
            force_no_cache,
            default_lease_ttl,
            max_lease_ttl,
        } = &self.options;
        json!({
            "type": "kv",
            "options": {"version": "2"},
            "uuid": self.id,
            "accessor": format!("kv_{}", self.id.split('-').next().unwrap_or("")),
            "description": description,
            "local": local,
            "seal_wrap": seal_wrap,
            "config": {"default_lease_ttl": default_lease_ttl, "max_lease_ttl": max_lease_ttl, "force_no_cache": force_no_cache},
            "external_entropy_access": false,
            "deprecation_status": "supported",
            "plugin_version": "",
            "running_plugin_version": concat!("v", env!("CARGO_PKG_VERSION"), "+builtin.keyward"),
            "running_sha256": "",
        })
    }

    fn tuning(&self) -> Value {
        let or_system = |seconds| if seconds == 0 { SYSTEM_LEASE_SECONDS } else { seconds };
        json!({
            "description": self.options.description,
            "options": {"version": "2"},
            "default_lease_ttl": or_system(self.options.default_lease_ttl),
            "max_lease_ttl": or_system(self.options.max_lease_ttl),
            "force_no_cache": self.options.force_no_cache,
        })
    }
}

fn by_path(mounts: &[Mount]) -> Value {
    json!(mounts.iter().map(|mount| (&mount.path, mount.shown())).collect::<BTreeMap<_, _>>())
}

/// What follows `prefix` and its slash, if `path` is `prefix` or lies under it.
fn after_segment<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix)
        .and_then(|rest| if rest.is_empty() { Some(rest) } else { rest.strip_prefix('/') })
}

fn is_reserved(path: &str) -> bool {
    RESERVED.iter().any(|reserved| path.starts_with(reserved))
}

/// Whether the options ask for version 2. Terraform configurations often repeat the type there.
fn requested_version(fields: &Fields) -> Result<bool, ApiError> {
    let Some(Document::Object(options)) = fields.map("options") else { return Ok(false) };
    match options.iter().find(|(name, value)| {
        !matches!(
            (name.as_str(), value.loose_text("").as_deref()),
            ("version", Ok("2")) | ("type", Ok("kv-v2"))
        )
    }) {
        Some(_) => Err(only_version_2()),
        None => Ok(options.contains_key("version")),
    }
}

fn only_version_2() -> ApiError {
    bad_request(
        "only version 2 of the KV engine is supported; use the type kv-v2, or the single option version=2",
    )
}

fn description(fields: &Fields) -> Result<Option<String>, ApiError> {
    match fields.text("description") {
        Some(text) if text.len() > 4096 => {
            Err(bad_request("the description is longer than 4096 bytes"))
        }
        text => Ok(text),
    }
}
