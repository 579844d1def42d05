//! HTTP/1.1 on one connection, within the limits on head size and time.

use std::io;
use std::io::IoSlice;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use keyward_api::Offer;
use keyward_core::identity::Origin;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;
use tokio::time::Sleep;

use super::connection_limit::Slot;
use super::requests::Server;
use super::run_to_completion::RunToCompletion;

const MAX_HEAD_BYTES: usize = 32 * 1024;
const FIRST_REQUEST_WAIT: Duration = Duration::from_secs(1);
const MAX_HEADERS: usize = 100;
const READ_BUFFER_BYTES: usize = MAX_HEAD_BYTES + 4096;

/// An admitted connection. It keeps its slot until its last request has finished.
pub struct Client {
    pub server: Arc<Server>,
    pub offer: Offer,
    pub origin: Origin,
    pub slot: Slot,
}

pub async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, client: Client) {
    let (timeout, stop) = (client.server.limits.client_timeout, client.server.stop.clone());
    let (client, asked) = (Arc::new(client), &Notify::new());
    let service = service_fn(move |request| {
        asked.notify_one();
        let (tasks, client) = (client.server.connections.clone(), client.clone());
        let work = Box::pin(async move {
            let response = client.server.respond(request, &client).await;
            client.slot.end_work();
            response.map(Full::new)
        });
        RunToCompletion::new(tasks, work)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(timeout).half_close(true);
    builder
        .max_header_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        .max_buf_size(READ_BUFFER_BYTES);
    let mut connection = pin!(builder.serve_connection(
        TokioIo::new(WriteDeadline { stream, limit: timeout, stalled: None }),
        service
    ));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        // A client that has just connected would not know to try again.
        tokio::select! {
            _ = connection.as_mut() => return,
            _ = tokio::time::timeout(FIRST_REQUEST_WAIT, asked.notified()) => {}
        }
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

/// Fails a write that makes no progress, so that a client cannot hold its slot by not reading.
struct WriteDeadline<S> {
    stream: S,
    limit: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl<S: Unpin> WriteDeadline<S> {
    fn watch<T>(
        &mut self,
        cx: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let progress = write(Pin::new(&mut self.stream), cx);
        if progress.is_ready() {
            self.stalled = None;
            return progress;
        }
        ready!(
            self.stalled
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(self.limit)))
                .as_mut()
                .poll(cx)
        );
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WriteDeadline<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WriteDeadline<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.watch(cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.watch(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watch(cx, |stream, cx| stream.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watch(cx, |stream, cx| stream.poll_shutdown(cx))
    }
}
