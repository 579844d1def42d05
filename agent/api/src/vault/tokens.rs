//! What callers may ask about themselves: `auth/token/*-self` and `sys/capabilities-self`.

use jiff::Timestamp;
use keyward_core::call::{Authorized, Call, Resource};
use keyward_core::directory::Renewal;
use keyward_core::identity::tokens::PresentedToken;
use keyward_core::kv::clean_path;
use keyward_core::{Error, Services};
use serde_json::{Map, Value, json};

use super::protocol::errors::bad_request;
use super::protocol::{ACTIONS, Kind, Reply, Request, Schema, Verb, duration};
use super::routes::Path;

const RENEW_SCHEMA: Schema = Schema::plain(&[("increment", Kind::Seconds), ("token", Kind::Text)]);
const CAPABILITIES_SCHEMA: Schema =
    Schema::plain(&[("paths", Kind::Texts), ("path", Kind::Texts), ("token", Kind::Text)]);
const MAX_PATHS: usize = 100;
/// What `sys/capabilities-self` reports without an `Allow`.
const OPEN: [(&str, Verb); 5] = [
    (Path::LookUpSelf.name(), Verb::Read),
    (Path::RenewSelf.name(), Verb::Write),
    (Path::RevokeSelf.name(), Verb::Write),
    (Path::Capabilities.name(), Verb::Write),
    (super::mounts::VISIBLE, Verb::Read),
];

pub async fn look_up(
    _: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    Reply::data(&lookup(allowed.call(), own_token(request)?))
}

pub async fn renew(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    let (call, token) = (allowed.call(), own_token(request)?);
    let fields = request.fields(&RENEW_SCHEMA)?;
    let increment = fields.integer("increment").filter(|seconds| *seconds > 0);
    let renewal = services.directory.renew_token(allowed, token, increment).await?;
    let Renewal { wanted, granted } =
        renewal.ok_or_else(|| bad_request("lease is not renewable"))?;
    let capped = (wanted > granted).then(|| {
        format!(
            "TTL of {:?} exceeded the effective max_ttl of {:?}; TTL value is capped accordingly",
            briefly(wanted),
            briefly(granted)
        )
    });
    Ok(auth_reply(call, token, granted).with_warnings(capped).with_warnings(fields.warnings))
}

pub async fn revoke(
    services: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    services.directory.revoke_token(allowed, own_token(request)?).await?;
    Ok(Reply::no_content())
}

pub async fn capabilities(
    _: &Services,
    allowed: Authorized<'_>,
    request: &Request,
) -> Result<Reply, Error> {
    let (call, fields) = (allowed.call(), request.fields(&CAPABILITIES_SCHEMA)?);
    let mut given = [fields.texts("paths"), fields.texts("path")].into_iter().flatten();
    let paths = given
        .find(|paths| !paths.is_empty())
        .ok_or_else(|| bad_request("paths must be supplied"))?;
    if paths.len() > MAX_PATHS {
        return Err(bad_request(format!("at most {MAX_PATHS} paths can be asked about at once")));
    }
    let mut answers: Map<_, _> =
        paths.iter().map(|path| (path.clone(), json!(capabilities_on(call, path)))).collect();
    if let [only] = &paths[..] {
        answers.insert("capabilities".into(), json!(capabilities_on(call, only)));
    }
    Ok(Reply::repeated_data(answers.into())?.with_warnings(fields.warnings))
}

fn own_token(request: &Request) -> Result<&PresentedToken, Error> {
    request.token.as_ref().ok_or_else(|| bad_request("missing client token"))
}

pub fn auth_reply(call: &Call, token: &PresentedToken, seconds: i64) -> Reply {
    Reply::auth(json!({
        "client_token": String::from_utf8_lossy(token.value.expose()),
        "accessor": token.record.id,
        "policies": policies(call),
        "token_policies": policies(call),
        "metadata": null,
        "lease_duration": seconds,
        "renewable": true,
        "entity_id": "",
        "token_type": "service",
        "orphan": true,
        "mfa_requirement": null,
        "num_uses": 0,
    }))
}

fn lookup(call: &Call, PresentedToken { record, value }: &PresentedToken) -> Value {
    let lifetime = record.lifetime.as_ref();
    let between = |start: Timestamp, end: Timestamp| end.as_second() - start.as_second();
    let ttl = lifetime.map_or(0, |lifetime| between(call.now, lifetime.expires_at));
    let max = lifetime.map_or(0, |lifetime| between(record.created_at, lifetime.renewable_until));
    json!({
        "id": String::from_utf8_lossy(value.expose()),
        "accessor": record.id,
        "display_name": call.caller.name(),
        "policies": policies(call),
        "creation_time": record.created_at.as_second(),
        "issue_time": record.created_at,
        "creation_ttl": lifetime.map_or(0, |lifetime| lifetime.seconds),
        "expire_time": lifetime.map(|lifetime| lifetime.expires_at),
        "ttl": ttl,
        "explicit_max_ttl": max,
        "renewable": lifetime.is_some(),
        "entity_id": "",
        "meta": null,
        "num_uses": 0,
        "orphan": true,
        "path": "auth/token/create",
        "type": "service",
    })
}

/// A user or role has one policy, which goes by its name.
fn policies(call: &Call) -> [&str; 2] {
    ["default", call.caller.name()]
}

/// Each is judged on the path that a real request would be checked against.
fn capabilities_on(call: &Call, path: &str) -> Vec<&'static str> {
    let Ok(clean) = clean_path(path) else { return vec!["deny"] };
    if call.caller.is_administrator() {
        return vec!["root"];
    }
    let allowed = ACTIONS.into_iter().filter(|action| {
        let slash = if *action == Verb::List.action() { "/" } else { "" };
        let resource = Resource::new(&format!("{clean}{slash}"));
        let is_open = OPEN.iter().any(|(path, verb)| *path == clean && verb.action() == *action);
        call.require(action, &if is_open { resource.open_unless_denied() } else { resource })
            .is_ok()
    });
    Some(allowed.map(|action| action.trim_start_matches("kv:")).collect::<Vec<_>>())
        .filter(|names| !names.is_empty())
        .unwrap_or(vec!["deny"])
}

/// `768h` for `768h0m0s`.
fn briefly(seconds: i64) -> String {
    duration::format(seconds).replace("m0s", "m").replace("h0m", "h")
}
