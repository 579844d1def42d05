//! Who is calling: users, roles, their credentials, and how those are checked.

mod authenticator;
mod caller;
pub mod credentials;
pub mod roles;
pub mod sessions;
pub mod tokens;
pub mod users;

use std::fmt;
use std::net::SocketAddr;

pub use authenticator::{Authenticator, Signer, unknown_credentials};
pub use caller::{ATTESTED, Caller, Keys, ROLES_ANYWHERE};

use crate::policy::Context;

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

/// What policies can know of how a request came.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub origin: Origin,
    /// From headers, which the client chooses freely.
    header_keys: Vec<(&'static str, String)>,
}

impl Delivery {
    pub const BY_AGENT: Self = Self { origin: Origin::Agent, header_keys: Vec::new() };

    pub fn new(origin: &Origin, header_keys: Vec<(&'static str, String)>) -> Self {
        Self { origin: origin.clone(), header_keys }
    }

    pub fn describe(&self, context: &mut Context) {
        context.add("aws:SecureTransport", !matches!(self.origin, Origin::Tcp { tls: false, .. }));
        if let Origin::Tcp { address, .. } = self.origin {
            context.add("aws:SourceIp", address.ip().to_canonical());
        }
        // No service ever calls on a caller's behalf here.
        context.add("aws:ViaAWSService", false);
        context.add("aws:ViaAWSMCPService", false);
        for (key, value) in &self.header_keys {
            context.add(key, value);
        }
    }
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
    uid == 0 || uid == nix::unistd::geteuid().as_raw()
}
