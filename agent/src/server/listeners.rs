//! Binds the sockets and accepts connections, up to a limit on each.

use std::fs::{self, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::net::SendFlags;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::connection::{self, Client};
use super::router::{Router, Routes};
use super::{Addresses, peer};
use crate::auth::Origin;
use crate::config::Listen;
use crate::files;

const BACKLOG: u32 = 1024;
const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

pub struct Listeners {
    socket: UnixListener,
    plain: Option<TcpListener>,
    tls: Option<TcpListener>,
    public: Option<TcpListener>,
}

/// Removes the socket's name when dropped.
pub struct SocketFile(PathBuf);

impl Listeners {
    pub fn bind(listen: &Listen) -> anyhow::Result<(Self, SocketFile)> {
        // The usual soft limit of 1024 descriptors is below the connection limits.
        let hard = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard });

        let tcp = |address: Option<SocketAddr>| {
            address
                .map(|address| {
                    bind_tcp(address).with_context(|| format!("cannot listen on {address}"))
                })
                .transpose()
        };
        let (plain, tls, public) = (tcp(listen.plain)?, tcp(listen.tls)?, tcp(listen.public)?);
        let socket = bind_socket(&listen.socket)
            .with_context(|| format!("cannot listen on {}", listen.socket.display()))?;
        Ok((Self { socket, plain, tls, public }, SocketFile(listen.socket.clone())))
    }

    pub fn addresses(&self) -> io::Result<Addresses> {
        let address = |listener: &Option<TcpListener>| {
            listener.as_ref().map(TcpListener::local_addr).transpose()
        };
        Ok(Addresses {
            plain: address(&self.plain)?,
            tls: address(&self.tls)?,
            public: address(&self.public)?,
        })
    }

    pub fn serve(self, router: &Arc<Router>, acceptor: TlsAcceptor) {
        let (socket, gate) = (self.socket, Gate::new(router, Routes::All));
        gate.clone().run(async move {
            loop {
                let Some((stream, _)) = accepted(socket.accept().await).await else { continue };
                let Ok(peer) = peer::credentials(&stream) else { continue };
                if let Some(client) = gate.admit(&stream, Origin::Socket(peer)) {
                    gate.router.jobs.tasks.spawn(connection::serve(stream, client));
                }
            }
        });
        for (listener, routes, acceptor) in [
            (self.plain, Routes::All, None),
            (self.tls, Routes::All, Some(acceptor)),
            (self.public, Routes::Public, None),
        ] {
            if let Some(listener) = listener {
                let gate = Gate::new(router, routes);
                gate.clone().run(accept_tcp(listener, gate, acceptor));
            }
        }
    }
}

/// Each listener has its own, so that a crowd on one leaves the others free.
#[derive(Clone)]
struct Gate {
    router: Arc<Router>,
    routes: Routes,
    places: Arc<Semaphore>,
}

impl Gate {
    fn new(router: &Arc<Router>, routes: Routes) -> Self {
        Self {
            router: router.clone(),
            routes,
            places: Arc::new(Semaphore::new(router.limits.connections)),
        }
    }

    fn run(self, accept_loop: impl Future<Output = ()> + Send + 'static) {
        self.router
            .jobs
            .tasks
            .spawn(self.router.jobs.stop.clone().run_until_cancelled_owned(accept_loop));
    }

    fn admit(&self, stream: impl AsFd, origin: Origin) -> Option<Client> {
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            if !matches!(origin, Origin::Tcp { tls: true, .. }) {
                let _ = rustix::net::send(
                    stream,
                    TOO_MANY_CONNECTIONS,
                    SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
                );
            }
            return None;
        };
        Some(Client { router: self.router.clone(), routes: self.routes, origin, _place: place })
    }
}

async fn accept_tcp(listener: TcpListener, gate: Gate, acceptor: Option<TlsAcceptor>) {
    loop {
        let Some((stream, address)) = accepted(listener.accept().await).await else { continue };
        let Some(client) = gate.admit(&stream, Origin::Tcp { address, tls: acceptor.is_some() })
        else {
            continue;
        };
        let _ = stream.set_nodelay(true);
        match acceptor.clone() {
            Some(acceptor) => gate.router.jobs.tasks.spawn(serve_tls(stream, acceptor, client)),
            None => gate.router.jobs.tasks.spawn(connection::serve(stream, client)),
        };
    }
}

async fn serve_tls(stream: TcpStream, acceptor: TlsAcceptor, client: Client) {
    let handshake =
        tokio::time::timeout(client.router.limits.client_timeout, acceptor.accept(stream));
    if let Some(Ok(Ok(stream))) = client.router.jobs.stop.run_until_cancelled(handshake).await {
        connection::serve(stream, client).await;
    }
}

/// Pauses after a failure, which mostly means that descriptors have run out.
async fn accepted<T>(outcome: io::Result<T>) -> Option<T> {
    if let Err(error) = &outcome {
        tracing::warn!(%error, "cannot accept a connection");
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    outcome.ok()
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Replaces a socket that a killed agent left behind, and nothing else.
fn bind_socket(path: &Path) -> anyhow::Result<UnixListener> {
    files::create_dir(path.parent().unwrap_or(Path::new("/")), files::PUBLIC_DIR)?;
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            bail!("something other than a socket is there");
        }
        match std::os::unix::net::UnixStream::connect(path) {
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

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
