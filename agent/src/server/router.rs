//! Sends each request to the public routes or to an API.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};

use super::body::{Body, BodyReader};
use super::public::{self, PublicRoutes};
use crate::auth::{Authenticated, Authenticator, Origin};
use crate::aws::ApiError;
use crate::config::{Limits, Regions};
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
    pub(super) bodies: BodyReader,
    pub(super) public: PublicRoutes,
}

impl Router {
    pub fn new(
        services: Arc<Services>,
        authenticator: Authenticator,
        regions: Regions,
        limits: Limits,
    ) -> Self {
        Self {
            jobs: services.jobs.clone(),
            public: PublicRoutes::new(services.clone()),
            bodies: BodyReader::new(limits),
            services,
            authenticator,
            regions,
            limits,
        }
    }

    pub async fn respond(
        &self,
        request: Request<Incoming>,
        routes: Routes,
        origin: &Origin,
    ) -> Response<Bytes> {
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
        match routes {
            Routes::All if head.uri.path().starts_with(protocol::PREFIX) => {
                self.respond_as_vault(&head, body, origin).await
            }
            Routes::All if SESSIONS.matches(&head).is_some() => {
                self.create_session(&head, body, origin).await
            }
            Routes::All if head.method == Method::GET && head.uri.path() == "/metrics" => {
                self.metrics(&head, body, origin).await
            }
            Routes::All => self.respond_as_aws(&head, body, origin).await,
            Routes::Public => public::plain_text(
                StatusCode::NOT_FOUND,
                "this listener serves only health, CRLs, OCSP and CA certificates",
            ),
        }
    }

    async fn metrics(&self, head: &Parts, body: Incoming, origin: &Origin) -> Response<Bytes> {
        const ACTION: &str = "keyward:GetMetrics";
        let trail = Trail::new(&self.services.core, origin, ACTION);
        let outcome = match self.read_and_authenticate(head, body, origin, &trail).await {
            Err(error) => trail.finish(Err(error)).await,
            Ok((_, Authenticated { caller, .. })) => {
                let call =
                    Call::new(trail, caller, origin.clone(), "", ACTION.into(), Effect::Reads);
                call.finish(self.services.metrics(&call).await).await
            }
        };
        match outcome {
            Ok(text) => public::response(StatusCode::OK, crate::metrics::MEDIA_TYPE, text.into()),
            Err(error) => public::plain_text(
                if error.is_denial { StatusCode::FORBIDDEN } else { error.status },
                &error.message,
            ),
        }
    }

    pub(super) async fn read_and_authenticate(
        &self,
        head: &Parts,
        body: Incoming,
        origin: &Origin,
        trail: &Trail,
    ) -> Result<(Body<'_>, Authenticated), ApiError> {
        let body = self.bodies.read(body).await?;
        let authenticated = self.authenticate(head, &body.bytes, origin, trail).await?;
        Ok((body, authenticated))
    }

    pub(super) async fn authenticate(
        &self,
        head: &Parts,
        body: &[u8],
        origin: &Origin,
        trail: &Trail,
    ) -> Result<Authenticated, ApiError> {
        let mut credential = None;
        let authenticated =
            self.authenticator.authenticate(head, body, origin, &mut credential).await;
        trail.edit(|entry| entry.credential = credential);
        let authenticated = authenticated?;
        trail.edit(|entry| entry.caller.clone_from(&authenticated.caller.arn));
        Ok(authenticated)
    }
}
