//! Tunnels through the proxy that `HTTPS_PROXY` and its kin name.

use anyhow::{Context, bail};
use hyper::Request;
use hyper::header::{HOST, PROXY_AUTHORIZATION};
use hyper::upgrade::Upgraded;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// Loopback is never sent to a proxy.
pub fn from_environment(url: &str, host: &str) -> Option<Intercept> {
    let is_local = host == "localhost"
        || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback());
    Matcher::from_env().intercept(&url.parse().ok()?).filter(|_| !is_local)
}

pub async fn tunnel(proxy: &Intercept, host: &str, port: u16) -> anyhow::Result<TokioIo<Upgraded>> {
    let address = proxy.uri();
    let proxy_host = address
        .host()
        .filter(|_| address.scheme_str() == Some("http"))
        .context("the proxy's URL must start with http://")?;
    let stream =
        TcpStream::connect((proxy_host.trim_matches(['[', ']']), address.port_u16().unwrap_or(80)))
            .await
            .context("the proxy")?;
    let target =
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
    let request = proxy
        .basic_auth()
        .into_iter()
        .fold(Request::connect(&target).header(HOST, &target), |request, value| {
            request.header(PROXY_AUTHORIZATION, value)
        });
    let reply =
        super::handshake(stream).await?.send_request(request.body(Default::default())?).await?;
    if !reply.status().is_success() {
        bail!("the proxy answered {}", reply.status());
    }
    Ok(TokioIo::new(hyper::upgrade::on(reply).await?))
}
