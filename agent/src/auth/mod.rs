//! Who is calling, and what they may do.

mod authenticator;
mod caller;
pub mod credentials;
pub mod policy;
pub mod roles;
pub mod sessions;
pub mod sigv4;
pub mod tokens;
pub mod users;
pub mod x509;

use std::fmt;
use std::net::SocketAddr;

pub use authenticator::{AuthError, Authenticated, Authenticator, Scope, Signer, TOKEN_HEADER};
pub use caller::{Caller, Keys, ROLES_ANYWHERE};
pub use sigv4::SignatureError;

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
