//! Tunnels through the proxy that `HTTPS_PROXY` and its kin name.

use anyhow::ensure;
use hyper::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use tokio::net::TcpStream;
use tower_service::Service;

/// Loopback is never sent to a proxy.
pub fn from_environment(url: &str, host: &str) -> Option<Intercept> {
    let is_local = host == "localhost"
        || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback());
    Matcher::from_env().intercept(&url.parse().ok()?).filter(|_| !is_local)
}

pub async fn tunnel(proxy: &Intercept, host: &str, port: u16) -> anyhow::Result<TcpStream> {
    ensure!(proxy.uri().scheme_str() == Some("http"), "the proxy's URL must start with http://");
    let target: Uri =
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
            .parse()?;
    let tunnel = Tunnel::new(proxy.uri().clone(), HttpConnector::new());
    let mut tunnel = proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth);
    std::future::poll_fn(|context| tunnel.poll_ready(context)).await?;
    Ok(tunnel.call(target).await?.into_inner())
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    /// Returns what the proxy was asked, and whether there is a tunnel.
    async fn through_proxy(answer: &str) -> (String, bool) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://me:secret@{}", listener.local_addr().unwrap());
        let target = "https://agent.test".parse().unwrap();
        let proxy = Matcher::builder().all(url).build().intercept(&target).unwrap();
        let serve = async {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut request = Vec::new();
            while !request.ends_with(b"\r\n\r\n") {
                request.push(stream.read_u8().await.unwrap());
            }
            stream.write_all(answer.as_bytes()).await.unwrap();
            String::from_utf8(request).unwrap()
        };
        let (request, tunnel) = tokio::join!(serve, tunnel(&proxy, "agent.test", 8443));
        (request, tunnel.is_ok())
    }

    #[tokio::test]
    async fn a_proxy_is_asked_for_a_tunnel_with_its_credentials_and_may_refuse() {
        let (request, is_open) = through_proxy("HTTP/1.1 200 OK\r\n\r\n").await;
        assert!(is_open && request.starts_with("CONNECT agent.test:8443 "), "{request}");
        assert!(request.contains("Basic bWU6c2VjcmV0"), "{request}");
        assert!(!through_proxy("HTTP/1.1 403 Forbidden\r\n\r\n").await.1);
    }
}
