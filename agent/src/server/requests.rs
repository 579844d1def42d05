//! The requests of one configuration of the agent, from its start until it stops or is replaced.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hyper::body::{Bytes, Incoming};
use hyper::{Request, Response};
use keyward_api::{Router, pipeline};
use keyward_core::identity::Origin;
use keyward_core::{Error, ErrorKind, Services};
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::body::{Body, BodyReader};
use super::connection::Client;
use crate::config::{Config, Limits};

/// New requests wait during a reload, so nothing else may take longer than this then.
const MOMENT: Duration = Duration::from_millis(250);

pub struct Server {
    pub limits: Limits,
    /// No connection is accepted or kept alive after this.
    pub stop: CancellationToken,
    pub connections: TaskTracker,
    pub requests: TaskTracker,
    /// The requests that have arrived whole, since [`Server::settle`] last looked.
    working: Mutex<TaskTracker>,
    /// Later requests are the successor's.
    retired: CancellationToken,
    /// Bodies that are still arriving are given up.
    cutoff: CancellationToken,
    successor: SetOnce<Arc<Server>>,
    router: Router,
    bodies: BodyReader,
}

/// One request, with the server that answers it.
struct Exchange<'a> {
    client: &'a Client,
    server: &'a Server,
    working: OnceLock<TaskTrackerToken>,
}

impl Server {
    pub fn new(services: &Arc<Services>, config: &Config) -> Self {
        let limits = config.limits;
        let settings = pipeline::Settings {
            regions: config.regions.clone(),
            iam_server_id: config.iam_server_id.clone(),
            connections: limits.connections,
        };
        Self {
            limits,
            stop: CancellationToken::new(),
            connections: TaskTracker::new(),
            requests: TaskTracker::new(),
            working: Mutex::default(),
            retired: CancellationToken::new(),
            cutoff: CancellationToken::new(),
            successor: SetOnce::new(),
            router: Router::new(services.clone(), settings),
            bodies: BodyReader::new(limits, services.core.memory.clone()),
        }
    }

    /// A connection may outlive a reload, so that no client can hold one up.
    pub async fn respond(&self, request: Request<Incoming>, client: &Client) -> Response<Bytes> {
        let mut server = self;
        let _counted = loop {
            // In this order, so that whoever retires the server also waits for the request.
            let counted = server.requests.token();
            if !server.retired.is_cancelled() {
                break counted;
            }
            drop(counted);
            server = server.successor.wait().await;
        };
        let exchange = Exchange { client, server, working: OnceLock::new() };
        server.router.respond(request, &exchange, client.offer).await
    }

    /// Goes on serving until no slow request is under way.
    pub async fn settle(&self) {
        loop {
            let earlier = std::mem::take(&mut *self.working.lock());
            earlier.close();
            if timeout(MOMENT, earlier.wait()).await.is_ok() {
                return;
            }
            earlier.wait().await;
        }
    }

    /// Accepts no more connections, and waits a while for those that there are to end.
    pub async fn close_connections(&self, patience: Duration) {
        self.stop.cancel();
        self.connections.close();
        let _ = timeout(patience, self.connections.wait()).await;
    }

    /// Takes no more requests, and finishes those that it has.
    pub async fn retire(&self) {
        self.stop.cancel();
        self.retired.cancel();
        self.requests.close();
        let _ = timeout(MOMENT, self.requests.wait()).await;
        self.cutoff.cancel();
        self.requests.wait().await;
    }

    pub fn hand_over_to(&self, successor: Arc<Self>) {
        let _ = self.successor.set(successor);
    }
}

impl pipeline::Client for Exchange<'_> {
    type Body = Body;

    fn origin(&self) -> &Origin {
        &self.client.origin
    }

    fn source(&self) -> String {
        format!("{:?}", self.client.slot.source())
    }

    async fn read(&self, body: Incoming) -> Result<Body, Error> {
        let Self { client, server, working } = self;
        let body = tokio::select! {
            biased;
            body = server.bodies.read(body, client.slot.source()) => body?,
            () = self.out_of_patience() => return Err(match server.cutoff.is_cancelled() {
                true => Error::new(ErrorKind::Unavailable, "the agent is restarting; try again"),
                false => Error::new(ErrorKind::BodyTooSlow, "the request's body did not arrive in time"),
            }),
        };
        client.slot.begin_work();
        working.get_or_init(|| server.working.lock().token());
        Ok(body)
    }

    async fn out_of_patience(&self) {
        self.server.cutoff.run_until_cancelled(sleep(self.server.limits.client_timeout)).await;
    }

    fn note_known_caller(&self) {
        self.client.slot.note_known_caller();
    }
}
