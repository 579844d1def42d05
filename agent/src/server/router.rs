//! Sends each request to the public routes or to an API.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::{Request, Response, StatusCode};

use super::body::BodyReader;
use super::public::{self, PublicRoutes};
use crate::auth::{Authenticator, Origin};
use crate::config::{Limits, Regions};
use crate::services::{Jobs, Services};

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
    pub(super) authenticator: Authenticator,
    pub(super) regions: Regions,
    pub(super) bodies: BodyReader,
    public: PublicRoutes,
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
            Routes::All => self.respond_as_aws(&head, body, origin).await,
            Routes::Public => public::plain_text(
                StatusCode::NOT_FOUND,
                "this listener serves only health, CRLs and CA certificates",
            ),
        }
    }
}
