//! The listening sockets, bound here or passed by systemd.
//!
//! They stay open across a reload, so that clients wait in their queues instead of being refused.

use std::fs::Permissions;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, bail};
use keyward_base::files;
use listenfd::ListenFd;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpSocket;

use super::listeners::Listeners;
use crate::config::Listen;

const BACKLOG: u32 = 1024;

#[derive(Default)]
pub struct Sockets {
    unix: Vec<Unix>,
    tcp: Vec<Tcp>,
}

struct Unix {
    path: PathBuf,
    listener: UnixListener,
    is_inherited: bool,
}

struct Tcp {
    /// As configured, so the port may be 0.
    address: SocketAddr,
    /// The key in `[listen]` that it was bound for. An inherited one has none.
    role: Option<&'static str>,
    listener: TcpListener,
}

impl Sockets {
    /// Takes what systemd has passed. Call it while there is only one thread.
    pub fn inherited() -> anyhow::Result<Self> {
        let (mut passed, mut sockets) = (ListenFd::from_env(), Self::default());
        for index in 0..passed.len() {
            if let Ok(Some(listener)) = passed.take_unix_listener(index) {
                let path = listener.local_addr()?.as_pathname().unwrap_or(Path::new("")).to_owned();
                sockets.unix.push(Unix { path, listener, is_inherited: true });
            } else if let Ok(Some(listener)) = passed.take_tcp_listener(index) {
                sockets.tcp.push(Tcp { address: listener.local_addr()?, role: None, listener });
            } else {
                bail!("systemd passed something other than a stream socket; use ListenStream=");
            }
        }
        Ok(sockets)
    }

    /// Binds those that are not open yet.
    pub fn open(&mut self, listen: &Listen) -> anyhow::Result<Listeners> {
        self.check_inherited(listen)?;
        // The usual soft limit of 1024 descriptors is below the connection limits.
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));

        let [plain, tls, public] = roles(listen).map(|(role, address)| {
            let open = |address| {
                self.open_tcp(role, address).with_context(|| format!("cannot listen on {address}"))
            };
            address.map(open).transpose()
        });
        Ok(Listeners {
            plain: plain?,
            tls: tls?,
            public: public?,
            socket: self
                .open_unix(&listen.socket)
                .with_context(|| format!("cannot listen on {}", listen.socket.display()))?,
        })
    }

    pub fn close_all_but(&mut self, listen: &Listen) {
        self.unix.retain(|unix| unix.is_at(&listen.socket));
        self.tcp.retain(|tcp| tcp.is_in(listen));
    }

    /// Only the configuration says what a socket serves, so one that it does not name is an error.
    fn check_inherited(&self, listen: &Listen) -> anyhow::Result<()> {
        let unix = self.unix.iter().filter(|unix| unix.is_inherited && !unix.is_at(&listen.socket));
        let tcp = self.tcp.iter().filter(|tcp| tcp.role.is_none() && !tcp.is_in(listen));
        let mut unnamed = unix
            .map(|unix| unix.path.display().to_string())
            .chain(tcp.map(|tcp| tcp.address.to_string()));
        match unnamed.next() {
            Some(name) => bail!("systemd passed the socket {name}, which [listen] does not name"),
            None => Ok(()),
        }
    }

    fn open_unix(&mut self, path: &Path) -> anyhow::Result<tokio::net::UnixListener> {
        let listener = match self.unix.iter().find(|unix| unix.is_at(path)) {
            Some(open) => open.listener.try_clone()?,
            None => {
                let listener = bind_unix(path)?;
                self.unix.push(Unix {
                    path: path.to_owned(),
                    listener: listener.try_clone()?,
                    is_inherited: false,
                });
                listener
            }
        };
        listener.set_nonblocking(true)?;
        Ok(listener.try_into()?)
    }

    fn open_tcp(
        &mut self,
        role: &'static str,
        address: SocketAddr,
    ) -> io::Result<tokio::net::TcpListener> {
        let listener = match self.tcp.iter().find(|tcp| tcp.serves(role, address)) {
            Some(open) => open.listener.try_clone()?,
            None => {
                let listener = bind_tcp(address)?;
                self.tcp.push(Tcp { address, role: Some(role), listener: listener.try_clone()? });
                listener
            }
        };
        listener.set_nonblocking(true)?;
        listener.try_into()
    }
}

impl Unix {
    fn is_at(&self, path: &Path) -> bool {
        self.path == path
            || self.path.canonicalize().is_ok_and(|own| path.canonicalize().ok() == Some(own))
    }
}

impl Drop for Unix {
    fn drop(&mut self) {
        if !self.is_inherited {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl Tcp {
    fn serves(&self, role: &str, address: SocketAddr) -> bool {
        self.address == address && self.role.is_none_or(|own| own == role)
    }

    fn is_in(&self, listen: &Listen) -> bool {
        roles(listen)
            .iter()
            .any(|(role, address)| address.is_some_and(|address| self.serves(role, address)))
    }
}

fn roles(listen: &Listen) -> [(&'static str, Option<SocketAddr>); 3] {
    [("plain", listen.plain), ("tls", listen.tls), ("public", listen.public)]
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)?.into_std()
}

/// Replaces a socket that a killed agent left behind, and nothing else.
fn bind_unix(path: &Path) -> anyhow::Result<UnixListener> {
    files::create_dir(path.parent().unwrap_or(Path::new("/")), files::PUBLIC_DIR)?;
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            bail!("something other than a socket is there");
        }
        match UnixStream::connect(path) {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                fs::remove_file(path)?
            }
            _ => bail!("it is in use by another program"),
        }
    }
    let listener = UnixListener::bind(path)?;
    // Anyone who can reach it may connect. What they may do is decided by their credentials.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}
