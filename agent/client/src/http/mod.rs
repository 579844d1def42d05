//! A small HTTP/1.1 client, over a Unix socket, TCP or TLS. It follows no redirects.

mod proxy;
pub mod tls;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::SendRequest;
use hyper::header::HOST;
use hyper::http::request::Builder;
use hyper::{Response, Uri};
use hyper_util::client::proxy::matcher::Intercept;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
pub use tls::Trust;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub enum Endpoint {
    Socket(PathBuf),
    Tcp {
        authority: String,
        host: String,
        port: u16,
        tls: Option<Arc<ClientConfig>>,
        proxy: Option<Box<Intercept>>,
    },
}

/// Connects when it is first used, and again if the server has closed it.
pub struct Connection {
    endpoint: Endpoint,
    sender: Option<SendRequest<Full<Bytes>>>,
}

impl Endpoint {
    /// Takes `http://`, `https://` or `unix://`.
    pub fn parse(url: &str, trust: Trust<'_>) -> anyhow::Result<Self> {
        if let Some(path) = url.strip_prefix("unix://") {
            return Ok(Self::Socket(path.into()));
        }
        let uri: Uri = url.parse().ok().context("it is not a URL")?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            bail!("the URL must start with https://, http:// or unix://")
        };
        if uri.path() != "/" || uri.query().is_some() || authority.as_str().contains('@') {
            bail!("the URL must have only a host and a port");
        }
        let tls = (scheme == "https").then(|| tls::config(trust)).transpose()?;
        let port = authority.port_u16().unwrap_or(if tls.is_some() { 443 } else { 80 });
        Ok(Self::Tcp {
            authority: authority.to_string(),
            host: authority.host().trim_matches(['[', ']']).to_owned(),
            port,
            tls,
            proxy: None,
        })
    }

    /// Uses the proxy that the environment names for it, if there is one.
    pub fn through_any_proxy(mut self) -> Self {
        let url = self.to_string();
        if let Self::Tcp { host, proxy, .. } = &mut self {
            *proxy = proxy::from_environment(&url, host).map(Box::new);
        }
        self
    }

    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { tls: Some(_), .. })
    }

    /// The value of the `Host` header.
    pub fn authority(&self) -> &str {
        match self {
            Self::Socket(_) => "localhost",
            Self::Tcp { authority, .. } => authority,
        }
    }

    pub fn connection(&self) -> Connection {
        Connection { endpoint: self.clone(), sender: None }
    }

    async fn connect(&self) -> anyhow::Result<SendRequest<Full<Bytes>>> {
        match self {
            Self::Socket(path) => handshake(UnixStream::connect(path).await?).await,
            Self::Tcp { host, port, tls, proxy: Some(proxy), .. } => {
                secure_handshake(proxy::tunnel(proxy, host, *port).await?, host, tls).await
            }
            Self::Tcp { host, port, tls, .. } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                secure_handshake(stream, host, tls).await
            }
        }
    }
}

impl Connection {
    pub async fn send(
        &mut self,
        request: Builder,
        body: impl Into<Bytes>,
        timeout: Duration,
    ) -> anyhow::Result<Response<Bytes>> {
        let request = request
            .header(HOST, self.endpoint.authority())
            .body(Full::new(body.into()))
            .context("the request cannot be written in HTTP")?;
        let mut reused = self.sender.take();
        if let Some(sender) = &mut reused
            && sender.ready().await.is_err()
        {
            reused = None;
        }
        let mut sender = match reused {
            Some(sender) => sender,
            None => {
                let connected = tokio::time::timeout(CONNECT_TIMEOUT, self.endpoint.connect())
                    .await
                    .unwrap_or_else(|_| Err(anyhow!("it timed out")));
                connected
                    .map_err(|cause| anyhow!("cannot connect to {}: {cause:#}", self.endpoint))?
            }
        };
        let exchange = async {
            let (head, body) = sender.send_request(request).await?.into_parts();
            let body = Limited::new(body, MAX_REPLY_BYTES)
                .collect()
                .await
                .map_err(|cause| anyhow!(cause))?;
            anyhow::Ok(Response::from_parts(head, body.to_bytes()))
        };
        let reply = tokio::time::timeout(timeout, exchange)
            .await
            .unwrap_or_else(|_| Err(anyhow!("it timed out")));
        let reply =
            reply.map_err(|cause| anyhow!("no answer from {}: {cause:#}", self.endpoint))?;
        self.sender = Some(sender);
        Ok(reply)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => write!(f, "{}", path.display()),
            Self::Tcp { authority, tls, .. } => {
                write!(f, "http{}://{authority}", if tls.is_some() { "s" } else { "" })
            }
        }
    }
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> anyhow::Result<SendRequest<Full<Bytes>>> {
    let (sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

async fn secure_handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    host: &str,
    tls: &Option<Arc<ClientConfig>>,
) -> anyhow::Result<SendRequest<Full<Bytes>>> {
    let Some(config) = tls else { return handshake(stream).await };
    handshake(
        TlsConnector::from(config.clone())
            .connect(ServerName::try_from(host.to_owned())?, stream)
            .await?,
    )
    .await
}
