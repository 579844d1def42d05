//! Sends each request to the public routes or to an API.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Request, Response, StatusCode};

use super::body::{Body, BodyReader};
use super::public::{self, PublicRoutes};
use crate::auth::{Authenticated, Authenticator, Origin};
use crate::aws::ApiError;
use crate::config::{Limits, Regions};
use crate::services::vault_kv::protocol;
use crate::services::{Jobs, Services, Trail};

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
    bodies: BodyReader,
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
        let (head, body) = request.into_parts();
        if let Some(response) = self.public.respond(&head).await {
            return response;
        }
        match routes {
            Routes::All if head.uri.path().starts_with(protocol::PREFIX) => {
                self.respond_as_vault(&head, body, origin).await
            }
            Routes::All => self.respond_as_aws(&head, body, origin).await,
            Routes::Public => public::plain_text(
                StatusCode::NOT_FOUND,
                "this listener serves only health, CRLs and CA certificates",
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
        let mut credential = None;
        let authenticated =
            self.authenticator.authenticate(head, &body.bytes, origin, &mut credential).await;
        trail.edit(|entry| entry.credential = credential);
        let authenticated = authenticated?;
        trail.edit(|entry| entry.caller.clone_from(&authenticated.caller.arn));
        Ok((body, authenticated))
    }
}
