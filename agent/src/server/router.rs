//! Sends each request to the public routes or to an API.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};

use super::body::{Body, BodyReader};
use super::connection::Client;
use super::public::{self, PublicRoutes};
use super::turns::{Turn, Turns};
use crate::auth::{Authenticated, Authenticator, Delivery};
use crate::aws::ApiError;
use crate::config::{Config, Limits, Regions};
use crate::services::roles_anywhere::SESSIONS;
use crate::services::vault_kv::protocol;
use crate::services::{Call, Effect, Jobs, Services, Trail};

/// What a listener offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Routes {
    All,
    Public,
}

pub struct Router {
    pub limits: Limits,
    pub jobs: Jobs,
    pub(super) services: Arc<Services>,
    authenticator: Authenticator,
    pub(super) regions: Regions,
    pub(super) iam_server_id: Option<String>,
    bodies: BodyReader,
    pub(super) turns: Turns,
    pub(super) public: PublicRoutes,
}

impl Router {
    pub fn new(services: Arc<Services>, authenticator: Authenticator, config: &Config) -> Self {
        let limits = config.limits;
        Self {
            jobs: services.jobs.clone(),
            public: PublicRoutes::new(services.clone()),
            bodies: BodyReader::new(limits, services.core.memory.clone()),
            turns: Turns::new(limits.connections),
            services,
            authenticator,
            regions: config.regions.clone(),
            iam_server_id: config.iam_server_id.clone(),
            limits,
        }
    }

    pub async fn respond(&self, request: Request<Incoming>, client: &Client) -> Response<Bytes> {
        let ((head, body), started) = (request.into_parts(), Instant::now());
        let timed = |name, response: Response<Bytes>| {
            let outcome = if response.status().is_success() { "success" } else { "error" };
            self.services.core.requests.observe(name, outcome, started.elapsed());
            response
        };
        if let Some(response) = self.public.respond(&head).await {
            return timed("public:Fetch", response);
        }
        if super::ocsp::is_asked_for(&head) {
            return timed(
                "public:Ocsp",
                super::ocsp::respond(
                    &self.services.private_ca,
                    &head,
                    body,
                    self.limits.client_timeout,
                )
                .await,
            );
        }
        match client.routes {
            Routes::All if head.uri.path().starts_with(protocol::PREFIX) => {
                self.respond_as_vault(&head, body, client).await
            }
            Routes::All if SESSIONS.matches(&head).is_some() => {
                self.create_session(&head, body, client).await
            }
            Routes::All if head.method == Method::GET && head.uri.path() == "/metrics" => {
                self.metrics(&head, body, client).await
            }
            Routes::All => self.respond_as_aws(&head, body, client).await,
            Routes::Public => public::plain_text(
                StatusCode::NOT_FOUND,
                "this listener serves only health, CRLs, OCSP and CA certificates",
            ),
        }
    }

    async fn metrics(&self, head: &Parts, body: Incoming, client: &Client) -> Response<Bytes> {
        const ACTION: &str = "keyward:GetMetrics";
        let trail = self.trail(head, client, ACTION);
        let outcome = match self.read_and_authenticate(head, body, client, &trail).await {
            Err(error) => trail.finish(Err(error)).await,
            Ok((_, Authenticated { caller, .. }, _turn)) => {
                let call = Call::new(trail, caller, "", ACTION.into(), Effect::Reads);
                call.finish(self.services.metrics(&call).await).await
            }
        };
        match outcome {
            Ok(text) => {
                public::response(StatusCode::OK, keyward_base::metrics::MEDIA_TYPE, text.into())
            }
            Err(error) => public::plain_text(
                if error.is_denial { StatusCode::FORBIDDEN } else { error.status },
                &error.message,
            ),
        }
    }

    pub(super) fn trail(&self, head: &Parts, client: &Client, action: &str) -> Trail {
        Trail::new(&self.services.core, Delivery::new(&client.origin, &head.headers), action)
    }

    pub(super) async fn read(&self, body: Incoming, client: &Client) -> Result<Body, ApiError> {
        self.bodies.read(body, client.place.source()).await.inspect(|_| client.place.begin_work())
    }

    pub(super) async fn read_and_authenticate(
        &self,
        head: &Parts,
        body: Incoming,
        client: &Client,
        trail: &Trail,
    ) -> Result<(Body, Authenticated, Turn<'_>), ApiError> {
        let body = self.read(body, client).await?;
        let authenticated = self.authenticate(head, &body.bytes, client, trail).await?;
        let is_from_login =
            authenticated.token.as_ref().is_some_and(|token| token.record.is_from_login());
        if is_from_login && !head.uri.path().starts_with(protocol::PREFIX) {
            return Err(ApiError::access_denied("a login's token works only on the Vault API"));
        }
        let turn = self.turns.take(&authenticated.caller.id).await?;
        Ok((body, authenticated, turn))
    }

    pub(super) async fn authenticate(
        &self,
        head: &Parts,
        body: &[u8],
        client: &Client,
        trail: &Trail,
    ) -> Result<Authenticated, ApiError> {
        let mut credential = None;
        let authenticated =
            self.authenticator.authenticate(head, body, &client.origin, &mut credential).await;
        trail.edit(|entry| entry.credential = credential);
        let authenticated = authenticated?;
        trail.edit(|entry| entry.caller.clone_from(&authenticated.caller.arn));
        if authenticated.caller.is_in_account() {
            trail.vouch();
            client.place.note_known_caller();
        }
        Ok(authenticated)
    }
}
