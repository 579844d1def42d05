//! What callers may ask about themselves: `auth/token/*-self` and `sys/capabilities-self`.

use jiff::SignedDuration;
use keyward_base::clock;
use serde_json::{Map, Value, json};

use super::Kv;
use super::protocol::errors::{bad_request, unsupported_operation, unsupported_path};
use super::protocol::{ACTIONS, Kind, Operation, Reply, Request, Schema, clean_path, duration};
use crate::auth::tokens::PresentedToken;
use crate::aws::ApiError;
use crate::services::{Call, Resource};

const RENEW_SCHEMA: Schema = Schema::plain(&[("increment", Kind::Seconds), ("token", Kind::Text)]);
const CAPABILITIES_SCHEMA: Schema =
    Schema::plain(&[("paths", Kind::Texts), ("path", Kind::Texts), ("token", Kind::Text)]);
const MAX_PATHS: usize = 100;
/// What needs no `Allow`.
const OPEN: [(&str, Operation); 5] = [
    ("auth/token/lookup-self", Operation::Read),
    ("auth/token/renew-self", Operation::Write),
    ("auth/token/revoke-self", Operation::Write),
    ("sys/capabilities-self", Operation::Write),
    ("sys/internal/ui/mounts", Operation::Read),
];

impl Kv {
    /// `rest` is what follows `auth/`. A token may use these on itself unless a policy denies it.
    pub(super) async fn handle_token(
        &self,
        call: &Call,
        request: &Request,
        rest: &str,
    ) -> Result<Reply, ApiError> {
        let resource = Resource::default().named(&request.path);
        if !["token/lookup-self", "token/renew-self", "token/revoke-self"].contains(&rest) {
            return call.authorize(&resource).await.and(Err(unsupported_path()));
        }
        call.authorize(&resource.open_unless_denied()).await?;
        let token = request.token.as_ref().ok_or_else(|| bad_request("missing client token"))?;
        match (rest, request.operation) {
            ("token/lookup-self", Operation::Read | Operation::Write) => {
                Reply::data(&lookup(call, token))
            }
            ("token/renew-self", Operation::Write) => self.renew(call, request, token).await,
            ("token/revoke-self", Operation::Write) => {
                let record = token.record.clone();
                self.core.store.write(move |tx| record.delete(tx)).await?;
                Ok(Reply::no_content())
            }
            _ => Err(unsupported_operation()),
        }
    }

    pub(super) async fn capabilities(
        &self,
        call: &Call,
        request: &Request,
    ) -> Result<Reply, ApiError> {
        call.authorize(&Resource::default().named(&request.path).open_unless_denied()).await?;
        if request.operation != Operation::Write {
            return Err(unsupported_operation());
        }
        let fields = request.fields(&CAPABILITIES_SCHEMA)?;
        let paths = [fields.texts("paths"), fields.texts("path")]
            .into_iter()
            .flatten()
            .find(|paths| !paths.is_empty())
            .ok_or_else(|| bad_request("paths must be supplied"))?;
        if paths.len() > MAX_PATHS {
            return Err(bad_request(format!(
                "at most {MAX_PATHS} paths can be asked about at once"
            )));
        }
        let mut answers: Map<_, _> =
            paths.iter().map(|path| (path.clone(), json!(capabilities_on(call, path)))).collect();
        if let [only] = &paths[..] {
            answers.insert("capabilities".into(), json!(capabilities_on(call, only)));
        }
        Ok(Reply::repeated_data(answers.into())?.with_warnings(fields.warnings))
    }

    async fn renew(
        &self,
        call: &Call,
        request: &Request,
        token: &PresentedToken,
    ) -> Result<Reply, ApiError> {
        let (fields, mut record) = (request.fields(&RENEW_SCHEMA)?, token.record.clone());
        let lifetime =
            record.lifetime.as_mut().ok_or_else(|| bad_request("lease is not renewable"))?;
        let wanted =
            fields.integer("increment").filter(|seconds| *seconds > 0).unwrap_or(lifetime.seconds);
        let left = lifetime.renewable_until.as_second() - call.now.as_second();
        let capped = format!(
            "TTL of {:?} exceeded the effective max_ttl of {:?}; TTL value is capped accordingly",
            briefly(wanted),
            briefly(left)
        );
        lifetime.expires_at =
            clock::add(call.now, SignedDuration::from_secs(wanted)).min(lifetime.renewable_until);
        let renewed = auth_reply(call, token, wanted.min(left));
        self.core.store.write(move |tx| record.save_expiry(tx)).await?;
        Ok(renewed.with_warnings((wanted > left).then_some(capped)).with_warnings(fields.warnings))
    }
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
    json!({
        "id": String::from_utf8_lossy(value.expose()),
        "accessor": record.id,
        "display_name": call.caller.name(),
        "policies": policies(call),
        "creation_time": record.created_at.as_second(),
        "issue_time": record.created_at,
        "creation_ttl": lifetime.map_or(0, |lifetime| lifetime.seconds),
        "expire_time": lifetime.map(|lifetime| lifetime.expires_at),
        "ttl": lifetime.map_or(0, |lifetime| lifetime.expires_at.as_second() - call.now.as_second()),
        "explicit_max_ttl": lifetime.map_or(0, |lifetime| lifetime.renewable_until.as_second() - record.created_at.as_second()),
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
        let slash = if *action == Operation::List.action() { "/" } else { "" };
        let resource = Resource::default().named(&format!("{clean}{slash}"));
        let is_open =
            OPEN.iter().any(|(path, operation)| *path == clean && operation.action() == *action);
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
