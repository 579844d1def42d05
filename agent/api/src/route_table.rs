//! Keeps `docs/actions.md` equal to the tables of routes. The client tests read it from there.

use std::fmt::Write;

use keyward_core::call::Effect;

use crate::hosts::HostRequest;
use crate::pipeline::FrontEnd;
use crate::vault::protocol::{PREFIX, Verb};
use crate::vault::routes::{IN_MOUNT, Route, SYSTEM};
use crate::{APIS, metrics, public, roles_anywhere, vault};

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/actions.md");
const HEAD: &str = "| Request | Action | Effect |\n|---|---|---|\n";

/// The request, the action that policies and the audit log know it by, and its effect.
type Row = (String, String, Effect);

fn audited() -> Vec<Row> {
    let mut rows = Vec::new();
    for api in APIS {
        rows.extend(api.operations.iter().map(|operation| {
            let request = match (operation.route, api.target) {
                (Some(route), _) => route.pattern.to_owned(),
                (None, "") => format!("POST /?Action={}", operation.name),
                (None, target) => format!("{target}.{}", operation.name),
            };
            (request, format!("{}:{}", api.service, operation.name), operation.effect)
        }));
    }
    let row = |request: &str, action: &str, effect| (request.to_owned(), action.to_owned(), effect);
    rows.extend([
        row(roles_anywhere::SESSIONS.pattern, roles_anywhere::CREATE_SESSION, Effect::Changes),
        row(&format!("GET {}", metrics::PATH), metrics::ACTION, Effect::Reads),
        row(&format!("POST {}", vault::LOGIN_PATH), Verb::Write.action(), Effect::Changes),
    ]);
    rows.extend(
        HostRequest::ALL
            .map(|one| row(&format!("Keyward.{}", one.name()), one.action(), Effect::Changes)),
    );
    rows.extend(SYSTEM.iter().map(vault_row).chain(IN_MOUNT.iter().map(vault_row)));
    rows
}

fn vault_row<T>(route: &Route<T>) -> Row {
    let method = match route.verb {
        Verb::Read => "GET",
        Verb::List => "LIST",
        Verb::Write => "POST",
        Verb::Patch => "PATCH",
        Verb::Delete => "DELETE",
    };
    (format!("{method} {PREFIX}{}", route.path), route.verb.action().to_owned(), route.effect)
}

#[test]
fn the_manual_lists_every_route() {
    let mut table = HEAD.to_owned();
    for (request, action, effect) in audited() {
        let effect = if effect == Effect::Reads { "reads" } else { "changes" };
        writeln!(table, "| `{request}` | `{action}` | {effect} |").unwrap();
    }
    let vault_status = vault::status::PATHS.map(|path| format!("GET {path}"));
    for request in public::ROUTES.map(String::from).into_iter().chain(vault_status) {
        writeln!(table, "| `{request}` | none: it is public | reads |").unwrap();
    }

    let text = std::fs::read_to_string(FILE).unwrap();
    let expected = text.split(HEAD).next().unwrap().to_owned() + &table;
    if std::env::var_os("UPDATE_ACTIONS").is_some() {
        std::fs::write(FILE, &expected).unwrap();
    }
    assert!(text == expected, "docs/actions.md was out of date; UPDATE_ACTIONS=1 rewrites it");
}

#[test]
fn no_request_has_two_rows() {
    let mut requests: Vec<_> = audited().into_iter().map(|(request, ..)| request).collect();
    requests.sort();
    assert_eq!(requests.windows(2).find(|pair| pair[0] == pair[1]), None);
}
