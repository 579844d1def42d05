//! `sys/mounts`, and the view of it that clients ask for before every call.

use std::collections::BTreeMap;

use keyward_core::call::Authorized;
use keyward_core::kv::{Document, Mount, Options};
use keyward_core::{Error, Services};
use serde_json::{Value, json};

use super::protocol::errors::{bad_request, preflight};
use super::protocol::{ACTIONS, Fields, Kind, Loose, Reply, Request, Schema, duration};

const RESERVED: [&str; 5] = ["sys/", "auth/", "audit/", "cubbyhole/", "identity/"];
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

pub const VISIBLE: &str = "sys/internal/ui/mounts";

pub async fn list(
    services: &Services,
    allowed: Authorized<'_>,
    _: &Request,
) -> Result<Reply, Error> {
    Reply::repeated_data(by_path(&services.kv.mounts(&allowed).await?))
}

/// A caller sees the mounts in which its policy allows anything.
pub async fn visible(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    let mut visible = services.kv.mounts(&allowed).await?;
    visible.retain(|mount| allowed.call().may_act_under(&ACTIONS, &mount.path));
    let folder = match after_segment(&request.path, VISIBLE).unwrap_or("") {
        "" => return Reply::data(&json!({"secret": by_path(&visible), "auth": {}})),
        path => format!("{path}/"),
    };
    let mount = visible.iter().find(|mount| folder.starts_with(&mount.path));
    let mount = mount.ok_or_else(|| preflight(&folder))?;
    let mut shown = shown(mount);
    shown["path"] = mount.path.as_str().into();
    Reply::data(&shown)
}

pub async fn read(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    let missing = || bad_request(format!("No secret engine mount at {}", folder(request)));
    Reply::repeated_data(shown(&find(services, &allowed, request).await?.ok_or_else(missing)?))
}

pub async fn read_tuning(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    let missing = || bad_request(format!("cannot fetch sysview for path {:?}", folder(request)));
    let mount = find(services, &allowed, request).await?.ok_or_else(missing)?;
    Reply::repeated_data(tuning(&mount.options))
}

pub async fn enable(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    let path = folder(request);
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
        return Err(bad_request("external_entropy_access and plugin_version are not supported"));
    }
    let mut options = Options {
        description: description(&fields)?.unwrap_or_default(),
        local: fields.boolean("local").unwrap_or(false),
        seal_wrap: fields.boolean("seal_wrap").unwrap_or(false),
        ..Options::default()
    };
    if let Some(Document::Object(config)) = fields.map("config") {
        config.iter().try_for_each(|(name, value)| configure(&mut options, name, value))?;
    }
    services.kv.create_mount(allowed, path, options).await?;
    Ok(Reply::no_content())
}

pub async fn tune(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    let mount = find(services, &allowed, request).await?.ok_or_else(|| {
        bad_request(format!("tune of path {:?} failed: no mount entry found", folder(request)))
    })?;
    let (fields, mut options) = (request.fields(&TUNE_SCHEMA)?, mount.options.clone());
    requested_version(&fields)?;
    options.description = description(&fields)?.unwrap_or(options.description);
    for name in ["default_lease_ttl", "max_lease_ttl"] {
        if let Some(text) = fields.text(name).filter(|text| !text.is_empty()) {
            configure(&mut options, name, &Document::of(&text))?;
        }
    }
    services.kv.set_options(allowed, mount, options).await?;
    Ok(Reply::warnings(fields.warnings))
}

pub async fn disable(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    if is_reserved(&folder(request)) {
        return Err(bad_request(format!("cannot unmount {:?}", folder(request))));
    }
    if let Some(mount) = find(services, &allowed, request).await? {
        services.kv.delete_mount(allowed, mount).await?;
    }
    Ok(Reply::no_content())
}

/// The mount's path that a request under `sys/mounts` names.
fn folder(request: &Request) -> String {
    let path = after_segment(&request.path, "sys/mounts").unwrap_or("");
    format!("{}/", path.strip_suffix("/tune").unwrap_or(path))
}

async fn find(
    services: &Services,
    allowed: &Authorized<'_>,
    request: &Request,
) -> Result<Option<Mount>, Error> {
    let wanted = folder(request);
    Ok(services.kv.mounts(allowed).await?.into_iter().find(|mount| mount.path == wanted))
}

fn configure(options: &mut Options, name: &str, value: &Document) -> Result<(), Error> {
    let text = value.loose_text("").unwrap_or_else(|_| json!(value).to_string());
    let seconds = || match text.as_str() {
        "system" => Ok(0),
        text => duration::parse(text).map_err(|problem| bad_request(format!("{name}: {problem}"))),
    };
    match (name, text.as_str()) {
        ("default_lease_ttl", _) => options.default_lease_ttl = seconds()?,
        ("max_lease_ttl", _) => options.max_lease_ttl = seconds()?,
        ("force_no_cache", flag) => options.force_no_cache = ["1", "true"].contains(&flag),
        // Clients send every member, most of them empty.
        (_, "" | "0" | "[]" | "{}") | ("listing_visibility", "hidden") => {}
        _ => return Err(bad_request(format!("the mount setting {name} is not supported"))),
    }
    Ok(())
}

fn shown(mount: &Mount) -> Value {
    let Options { description, local, seal_wrap, force_no_cache, default_lease_ttl, max_lease_ttl } =
        &mount.options;
    json!({
        "type": "kv",
        "options": {"version": "2"},
        "uuid": mount.id,
        "accessor": format!("kv_{}", mount.id.split('-').next().unwrap_or("")),
        "description": description,
        "local": local,
        "seal_wrap": seal_wrap,
        "config": {
        "default_lease_ttl": default_lease_ttl,
        "max_lease_ttl": max_lease_ttl,
        "force_no_cache": force_no_cache,
    },
        "external_entropy_access": false,
        "deprecation_status": "supported",
        "plugin_version": "",
        "running_plugin_version": concat!("v", env!("CARGO_PKG_VERSION"), "+builtin.keyward"),
        "running_sha256": "",
    })
}

fn tuning(options: &Options) -> Value {
    let or_system = |seconds| if seconds == 0 { SYSTEM_LEASE_SECONDS } else { seconds };
    json!({
        "description": options.description,
        "options": {"version": "2"},
        "default_lease_ttl": or_system(options.default_lease_ttl),
        "max_lease_ttl": or_system(options.max_lease_ttl),
        "force_no_cache": options.force_no_cache,
    })
}

fn by_path(mounts: &[Mount]) -> Value {
    json!(mounts.iter().map(|mount| (&mount.path, shown(mount))).collect::<BTreeMap<_, _>>())
}

/// What follows `prefix` and its slash, if `path` is `prefix` or lies under it.
pub fn after_segment<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix)
        .and_then(|rest| if rest.is_empty() { Some(rest) } else { rest.strip_prefix('/') })
}

fn is_reserved(path: &str) -> bool {
    RESERVED.iter().any(|reserved| path.starts_with(reserved))
}

/// Whether the options ask for version 2. Terraform configurations often repeat the type there.
fn requested_version(fields: &Fields) -> Result<bool, Error> {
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

fn only_version_2() -> Error {
    bad_request(
        "only version 2 of the KV engine is supported; use the type kv-v2, or the single \
         option version=2",
    )
}

fn description(fields: &Fields) -> Result<Option<String>, Error> {
    match fields.text("description") {
        Some(text) if text.len() > 4096 => {
            Err(bad_request("the description is longer than 4096 bytes"))
        }
        text => Ok(text),
    }
}
