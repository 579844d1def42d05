//! Who is calling, and what they may do.

mod authenticator;
pub mod credentials;
pub mod policy;
pub mod sessions;
mod sigv4;
pub mod tokens;
pub mod users;

use std::fmt;
use std::net::SocketAddr;

pub use authenticator::{AuthError, Authenticated, Authenticator, Scope, TOKEN_HEADER};
use policy::{Context, Policy};
use sessions::Grant;
pub use sigv4::SignatureError;
use users::User;

/// Where a request came from, as the kernel tells it.
#[derive(Clone, Debug)]
pub enum Origin {
    Socket(Peer),
    Tcp {
        address: SocketAddr,
        tls: bool,
    },
    /// The agent's own scheduled work.
    Agent,
}

/// The credentials that a local process had when it connected.
#[derive(Clone, Debug)]
pub struct Peer {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub pid: Option<i32>,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(peer) => {
                write!(f, "socket uid={} pid={}", peer.uid, peer.pid.unwrap_or(0))
            }
            Self::Tcp { address, tls } => {
                write!(f, "{} {address}", if *tls { "tls" } else { "tcp" })
            }
            Self::Agent => f.write_str("agent"),
        }
    }
}

/// Root and the agent's own user can read its files anyway, so no policy restrains them.
pub fn is_administrator(uid: u32) -> bool {
    uid == 0 || uid == rustix::process::geteuid().as_raw()
}

/// An authenticated identity.
#[derive(Clone, Debug)]
pub struct Caller {
    pub arn: String,
    /// Unlike the ARN, never reused after a deletion.
    pub id: String,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    /// Root, the agent's own user, or the agent itself. No policy applies.
    Administrator,
    User(Box<User>),
    Session(Box<Grant>),
    /// A local process that no user is mapped to.
    Stranger,
}

impl Caller {
    pub fn agent(account: &str) -> Self {
        Self {
            arn: format!("arn:aws:iam::{account}:agent"),
            id: "agent".into(),
            kind: Kind::Administrator,
        }
    }

    pub fn is_administrator(&self) -> bool {
        matches!(self.kind, Kind::Administrator)
    }

    /// A user's name, or the last part of another caller's ARN.
    pub fn name(&self) -> &str {
        self.arn.rsplit(['/', ':']).next().unwrap_or("")
    }

    pub fn policy(&self) -> Option<&Policy> {
        match &self.kind {
            Kind::User(user) => user.policy.as_ref(),
            Kind::Session(grant) => Some(&grant.policy),
            Kind::Administrator | Kind::Stranger => None,
        }
    }

    /// False for a local process that is no user.
    pub fn is_in_account(&self) -> bool {
        !matches!(self.kind, Kind::Stranger)
    }

    /// Adds the condition keys that describe this caller.
    pub fn describe(&self, context: &mut Context) {
        context.add("aws:PrincipalArn", &self.arn);
        context.add("aws:userid", &self.id);
        if let Kind::User(user) = &self.kind {
            context.add("aws:PrincipalType", "User");
            context.add("aws:username", &user.name);
            context.add_tags("aws:PrincipalTag", &user.tags);
        }
    }

    fn administrator(account: &str, uid: u32) -> Self {
        Self {
            arn: format!("arn:aws:iam::{account}:root"),
            id: format!("uid:{uid}"),
            kind: Kind::Administrator,
        }
    }

    fn stranger(account: &str, uid: u32) -> Self {
        Self {
            arn: format!("arn:aws:iam::{account}:unix-user/{uid}"),
            id: format!("uid:{uid}"),
            kind: Kind::Stranger,
        }
    }

    fn session(id: String, grant: Grant) -> Self {
        Self { arn: grant.arn.clone(), id, kind: Kind::Session(Box::new(grant)) }
    }

    fn user(account: &str, user: User) -> Self {
        Self {
            arn: users::arn(account, &user.name),
            id: user.id.clone(),
            kind: Kind::User(Box::new(user)),
        }
    }
}
