//! The tables of what is served under `/v1/`, and the way from a path to its row.

use hyper::StatusCode;
use keyward_base::named_enum;
use keyward_core::call::{Authorized, Call, Effect, Resource};
use keyward_core::kv::{CREATE, Endpoint, Location, Target};
use keyward_core::{Error, Pending, Services};

use super::protocol::{Reply, Request, Verb, errors};
use super::{data, metadata, mounts, tokens};

named_enum! {
    pub enum Path {
        Capabilities = "sys/capabilities-self",
        VisibleMounts = "sys/internal/ui/mounts/{path}",
        Mounts = "sys/mounts",
        Mount = "sys/mounts/{mount}",
        Tuning = "sys/mounts/{mount}/tune",
        LookUpSelf = "auth/token/lookup-self",
        RenewSelf = "auth/token/renew-self",
        RevokeSelf = "auth/token/revoke-self",
        Config = "{mount}/config",
        Data = "{mount}/data/{path}",
        Subkeys = "{mount}/subkeys/{path}",
        Metadata = "{mount}/metadata/{path}",
        Delete = "{mount}/delete/{path}",
        Undelete = "{mount}/undelete/{path}",
        Destroy = "{mount}/destroy/{path}",
    }
}

/// `T` is what the policy check gives its handler.
pub struct Route<T> {
    pub verb: Verb,
    pub path: Path,
    pub effect: Effect,
    run: for<'a> fn(&'a Services, Authorized<'a, T>, &'a Request) -> Pending<'a, Reply>,
}

macro_rules! routes {
    ($($verb:ident $path:ident: $effect:ident, $run:path;)+) => {
        &[$(Route {
            verb: Verb::$verb,
            path: Path::$path,
            effect: Effect::$effect,
            run: |services, allowed, request| Box::pin($run(services, allowed, request)),
        }),+]
    };
}

pub static SYSTEM: &[Route<()>] = routes! {
    Write Capabilities: Reads, tokens::capabilities;
    Read VisibleMounts: Reads, mounts::visible;
    Read Mounts: Reads, mounts::list;
    Read Mount: Reads, mounts::read;
    Write Mount: Changes, mounts::enable;
    Delete Mount: Changes, mounts::disable;
    Read Tuning: Reads, mounts::read_tuning;
    Write Tuning: Changes, mounts::tune;
    Read LookUpSelf: Reads, tokens::look_up;
    Write LookUpSelf: Reads, tokens::look_up;
    Write RenewSelf: Changes, tokens::renew;
    Write RevokeSelf: Changes, tokens::revoke;
};

pub static IN_MOUNT: &[Route<Target>] = routes! {
    Read Config: Reads, metadata::read_config;
    Write Config: Changes, metadata::write_config;
    Read Data: Reads, data::read;
    Write Data: Changes, data::write;
    Patch Data: Changes, data::patch;
    Delete Data: Changes, data::delete_latest;
    Read Subkeys: Reads, data::read_subkeys;
    Read Metadata: Reads, metadata::read;
    List Metadata: Reads, metadata::list;
    Write Metadata: Changes, metadata::write;
    Patch Metadata: Changes, metadata::write;
    Delete Metadata: Changes, metadata::delete;
    Write Delete: Changes, data::delete;
    Write Undelete: Changes, data::undelete;
    Write Destroy: Changes, data::destroy;
};

impl Path {
    /// Whether a caller needs no `Allow` for it, since it tells only of the caller itself.
    pub fn is_open(self) -> bool {
        let is_own_token = matches!(self, Self::LookUpSelf | Self::RenewSelf | Self::RevokeSelf);
        is_own_token || matches!(self, Self::Capabilities | Self::VisibleMounts)
    }

    pub(super) fn of_system(path: &str, verb: Verb) -> Option<Self> {
        let exact = [Self::Capabilities, Self::LookUpSelf, Self::RenewSelf, Self::RevokeSelf];
        if let Some(found) = exact.into_iter().find(|known| known.name() == path) {
            return Some(found);
        }
        if mounts::after_segment(path, mounts::VISIBLE).is_some() {
            return (verb == Verb::Read).then_some(Self::VisibleMounts);
        }
        Some(match mounts::after_segment(path, Self::Mounts.name())? {
            "" => Self::Mounts,
            rest if rest.ends_with("/tune") => Self::Tuning,
            _ => Self::Mount,
        })
    }

    fn in_mount(location: &Location) -> Option<Self> {
        Some(match location.endpoint() {
            None => return (location.path_in_mount()? == "config").then_some(Self::Config),
            Some(Endpoint::Data) => Self::Data,
            Some(Endpoint::Subkeys) => Self::Subkeys,
            Some(Endpoint::Metadata) => Self::Metadata,
            Some(Endpoint::Delete) => Self::Delete,
            Some(Endpoint::Undelete) => Self::Undelete,
            Some(Endpoint::Destroy) => Self::Destroy,
        })
    }
}

/// Even a path that leads nowhere is checked first, so that a refusal tells nothing of what exists.
pub(super) async fn run(
    services: &Services,
    call: &Call,
    request: &Request,
) -> Result<Reply, Error> {
    if request.path.starts_with("sys/") || request.path.starts_with("auth/token/") {
        run_system(services, call, request).await
    } else {
        run_in_mount(services, call, request).await
    }
}

async fn run_system(services: &Services, call: &Call, request: &Request) -> Result<Reply, Error> {
    let path = Path::of_system(&request.path, request.verb);
    let route = find(SYSTEM, path, request.verb, call);
    let resource = Resource::new(&request.path);
    let is_open = path.is_some_and(Path::is_open);
    let allowed =
        call.authorize(if is_open { resource.open_unless_denied() } else { resource }).await?;
    path.ok_or_else(errors::unsupported_path)?;
    (route?.run)(services, allowed, request).await
}

async fn run_in_mount(services: &Services, call: &Call, request: &Request) -> Result<Reply, Error> {
    let location = services.kv.locate(&request.path, request.verb == Verb::Read).await?;
    let path = Path::in_mount(&location);
    let route = find(IN_MOUNT, path, request.verb, call);
    let creates = request.verb == Verb::Write && location.is_new_key();
    let action = if creates { CREATE } else { request.verb.action() };
    let allowed = services.kv.authorize(call, action, &location).await?;
    let allowed = allowed.transpose().ok_or_else(|| errors::no_route(&request.path))?;
    match path {
        Some(_) => (route?.run)(services, allowed, request).await,
        None => Ok(invalid_path(request, location.path_in_mount().unwrap_or(""))),
    }
}

/// Tells `call` the effect of the route.
fn find<T>(
    table: &'static [Route<T>],
    path: Option<Path>,
    verb: Verb,
    call: &Call,
) -> Result<&'static Route<T>, Error> {
    let route = table.iter().find(|route| Some(route.path) == path && route.verb == verb);
    call.declare(route.map_or(Effect::Reads, |route| route.effect));
    route.ok_or_else(errors::unsupported_operation)
}

/// What a client gets that speaks version 1 of the API. The CLIs look for these words.
fn invalid_path(request: &Request, rest: &str) -> Reply {
    let verb = match request.verb {
        Verb::Read => "get",
        Verb::Write => "put",
        Verb::Patch => "patch",
        Verb::Delete => "delete",
        Verb::List => "list",
    };
    let warning = match rest.parse::<Endpoint>() {
        Ok(endpoint) if endpoint != Endpoint::Subkeys => {
            "Non-listing operations on the root of a K/V v2 mount are not supported.".to_owned()
        }
        _ => format!(
            "Invalid path for a versioned K/V secrets engine. See the API docs for the \
             appropriate API endpoints to use. \
             If using the OpenBao CLI, use 'bao kv {verb}' for this operation."
        ),
    };
    Reply::warnings(vec![warning]).with_status(StatusCode::NOT_FOUND)
}
