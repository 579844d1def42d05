//! Accepts connections, up to a limit on each listener.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use keyward_api::Offer;
use keyward_core::identity::Origin;
use nix::sys::socket::{MsgFlags, send};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio_rustls::TlsAcceptor;

use super::connection::Client;
use super::connection_limit::ConnectionLimit;
use super::requests::Server;
use super::{Addresses, connection, peer};

const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: \
    close\r\nretry-after: 1\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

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

    pub(super) fn serve(self, server: &Arc<Server>, acceptor: TlsAcceptor) {
        let (socket, admission) = (self.socket, Admission::new(server, Offer::All));
        admission.clone().run(async move {
            loop {
                let Some((stream, _)) = accepted(socket.accept().await).await else { continue };
                let Ok(peer) = peer::credentials(&stream) else { continue };
                if let Some(client) = admission.admit(&stream, Origin::Socket(peer)).await {
                    admission.spawn(client, |client| connection::serve(stream, client));
                }
            }
        });
        for (listener, offer, acceptor) in [
            (self.plain, Offer::All, None),
            (self.tls, Offer::All, Some(acceptor)),
            (self.public, Offer::Public, None),
        ] {
            if let Some(listener) = listener {
                let admission = Admission::new(server, offer);
                admission.clone().run(accept_tcp(listener, admission, acceptor));
            }
        }
    }
}

/// Each listener has its own, so that a crowd on one leaves the others free.
#[derive(Clone)]
struct Admission {
    server: Arc<Server>,
    offer: Offer,
    slots: Arc<ConnectionLimit>,
}

impl Admission {
    fn new(server: &Arc<Server>, offer: Offer) -> Self {
        Self {
            server: server.clone(),
            offer,
            slots: ConnectionLimit::new(server.limits.connections),
        }
    }

    fn run(self, accept_loop: impl Future<Output = ()> + Send + 'static) {
        self.server.requests.spawn(self.server.stop.clone().run_until_cancelled_owned(accept_loop));
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(
        &self,
        client: Client,
        serve: impl FnOnce(Client) -> F,
    ) {
        let evictable = client.slot.evictable();
        self.server.connections.spawn(evictable.run_until_evicted(Box::pin(serve(client))));
    }

    async fn admit(&self, stream: impl AsFd, origin: Origin) -> Option<Client> {
        let Some(slot) = self.slots.take(&origin).await else {
            if !matches!(origin, Origin::Tcp { tls: true, .. }) {
                let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
                let _ = send(stream.as_fd().as_raw_fd(), TOO_MANY_CONNECTIONS, flags);
            }
            return None;
        };
        Some(Client { server: self.server.clone(), offer: self.offer, origin, slot })
    }
}

async fn accept_tcp(listener: TcpListener, admission: Admission, acceptor: Option<TlsAcceptor>) {
    loop {
        let Some((stream, address)) = accepted(listener.accept().await).await else { continue };
        let Some(client) =
            admission.admit(&stream, Origin::Tcp { address, tls: acceptor.is_some() }).await
        else {
            continue;
        };
        let _ = stream.set_nodelay(true);
        match acceptor.clone() {
            Some(acceptor) => admission.spawn(client, |client| serve_tls(stream, acceptor, client)),
            None => admission.spawn(client, |client| connection::serve(stream, client)),
        }
    }
}

async fn serve_tls(stream: TcpStream, acceptor: TlsAcceptor, client: Client) {
    let handshake =
        tokio::time::timeout(client.server.limits.client_timeout, acceptor.accept(stream));
    if let Some(Ok(Ok(stream))) = client.server.stop.run_until_cancelled(handshake).await {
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
