//! Managing users, their credentials, roles and named policies.

mod credentials;
mod roles;
mod users;

use std::sync::Arc;

pub use credentials::Renewal;
pub use roles::RoleSettings;
pub use users::{NewUser, UserChanges};

use crate::{Core, Error};

pub struct Directory {
    core: Arc<Core>,
}

impl Directory {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self { core }
    }
}

fn iam_name(name: String) -> Result<String, Error> {
    let is_plain =
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+=,.@_-".contains(&byte));
    is_plain
        .then_some(name)
        .ok_or_else(|| Error::invalid("the name may hold only letters, digits and + = , . @ _ -"))
}
