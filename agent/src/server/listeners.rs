//! Accepts connections, up to a limit on each listener.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{MsgFlags, send};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio_rustls::TlsAcceptor;

use super::connection::{self, Client};
use super::places::Places;
use super::router::{Router, Routes};
use super::{Addresses, peer};
use crate::auth::Origin;

const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

pub struct Listeners {
    pub(super) socket: UnixListener,
    pub(super) plain: Option<TcpListener>,
    pub(super) tls: Option<TcpListener>,
    pub(super) public: Option<TcpListener>,
}

impl Listeners {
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

    pub(super) fn serve(self, router: &Arc<Router>, acceptor: TlsAcceptor) {
        let (socket, gate) = (self.socket, Gate::new(router, Routes::All));
        gate.clone().run(async move {
            loop {
                let Some((stream, _)) = accepted(socket.accept().await).await else { continue };
                let Ok(peer) = peer::credentials(&stream) else { continue };
                if let Some(client) = gate.admit(&stream, Origin::Socket(peer)).await {
                    gate.spawn(client, |client| connection::serve(stream, client));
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
    places: Arc<Places>,
}

impl Gate {
    fn new(router: &Arc<Router>, routes: Routes) -> Self {
        Self { router: router.clone(), routes, places: Places::new(router.limits.connections) }
    }

    fn run(self, accept_loop: impl Future<Output = ()> + Send + 'static) {
        self.router
            .jobs
            .tasks
            .spawn(self.router.jobs.stop.clone().run_until_cancelled_owned(accept_loop));
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(
        &self,
        client: Client,
        serve: impl FnOnce(Client) -> F,
    ) {
        let tenancy = client.place.tenancy();
        self.router.jobs.tasks.spawn(tenancy.run_until_evicted(Box::pin(serve(client))));
    }

    async fn admit(&self, stream: impl AsFd, origin: Origin) -> Option<Client> {
        let Some(place) = self.places.take(&origin).await else {
            if !matches!(origin, Origin::Tcp { tls: true, .. }) {
                let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
                let _ = send(stream.as_fd().as_raw_fd(), TOO_MANY_CONNECTIONS, flags);
            }
            return None;
        };
        Some(Client { router: self.router.clone(), routes: self.routes, origin, place })
    }
}

async fn accept_tcp(listener: TcpListener, gate: Gate, acceptor: Option<TlsAcceptor>) {
    loop {
        let Some((stream, address)) = accepted(listener.accept().await).await else { continue };
        let Some(client) =
            gate.admit(&stream, Origin::Tcp { address, tls: acceptor.is_some() }).await
        else {
            continue;
        };
        let _ = stream.set_nodelay(true);
        match acceptor.clone() {
            Some(acceptor) => gate.spawn(client, |client| serve_tls(stream, acceptor, client)),
            None => gate.spawn(client, |client| connection::serve(stream, client)),
        }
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
