//! Keyward's own operations on hosts: those of administrators, and those of the hosts themselves.

mod front_end;
mod management;
mod wire;

pub use front_end::HostRequest;
use keyward_core::ErrorKind::AlreadyExists;

use crate::aws::{Api, Codes, VALIDATION};

const CODES: Codes = &[VALIDATION[0], (AlreadyExists, "EntityAlreadyExistsException")];

pub static API: Api = Api::own(operations! {
    InviteHost: Changes, CODES, management::invite;
    RegisterHost: Changes, CODES, management::register;
    ListHosts: Reads, CODES, management::list;
    RevokeHost: Changes, CODES, management::revoke;
});
