//! Sends each request to the front end whose protocol it speaks.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use keyward_core::Services;

use crate::aws::{Api, AwsRequest};
use crate::hosts::HostRequest;
use crate::metrics::Metrics;
use crate::pipeline::{Client, Pipeline, Settings};
use crate::response::plain_text;
use crate::roles_anywhere::CreateSession;
use crate::vault::{Login, VaultRequest};
use crate::{
    admin, hosts, metrics, private_ca, public, recycle_bin, roles_anywhere, secrets_manager, sts,
    vault,
};

/// Every table of operations in AWS's protocols.
pub static APIS: &[&Api] = &[
    &private_ca::API,
    &secrets_manager::API,
    &roles_anywhere::API,
    &recycle_bin::API,
    &sts::API,
    &admin::API,
    &hosts::API,
    &private_ca::EXTRAS,
    &secrets_manager::EXTRAS,
    &recycle_bin::EXTRAS,
];

/// What a listener offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Offer {
    All,
    Public,
}

pub struct Router(Pipeline);

impl Router {
    pub fn new(services: Arc<Services>, settings: Settings) -> Self {
        Self(Pipeline::new(services, settings))
    }

    pub async fn respond(
        &self,
        request: Request<Incoming>,
        client: &impl Client,
        offer: Offer,
    ) -> Response<Bytes> {
        let services = &self.0.services;
        let ((head, body), started) = (request.into_parts(), Instant::now());
        let timed = |name, response: Response<Bytes>| {
            let outcome = if response.status().is_success() { "success" } else { "error" };
            services.core.requests.observe(name, outcome, started.elapsed());
            response
        };
        if let Some(response) = public::respond(services, &head).await {
            return timed("public:Fetch", response);
        }
        if public::ocsp::is_asked_for(&head) {
            let answer =
                public::ocsp::respond(&services.cas, &head, body, client.out_of_patience());
            return timed("public:Ocsp", answer.await);
        }
        if offer == Offer::Public {
            let message = "this listener serves only health, CRLs, OCSP and CA certificates";
            return plain_text(StatusCode::NOT_FOUND, message);
        }

        if head.uri.path().starts_with(vault::protocol::PREFIX) {
            self.respond_as_vault(&head, body, client).await
        } else if roles_anywhere::SESSIONS.matches(&head).is_some() {
            self.0.serve(CreateSession, &head, body, client).await
        } else if let Some(request) = HostRequest::of(&head) {
            self.0.serve(request, &head, body, client).await
        } else if head.method == Method::GET && head.uri.path() == metrics::PATH {
            self.0.serve(Metrics, &head, body, client).await
        } else {
            self.0.serve(AwsRequest::new(APIS, &head), &head, body, client).await
        }
    }

    async fn respond_as_vault(
        &self,
        head: &Parts,
        body: Incoming,
        client: &impl Client,
    ) -> Response<Bytes> {
        if let Some(status) = vault::status::respond(&self.0.services, head).await {
            status
        } else if let Some(redirect) = vault::protocol::redirect_to_clean_path(&head.uri) {
            // An unread body would end the connection on which the client follows this.
            let _ = client.read(body).await;
            redirect
        } else if head.uri.path() == vault::LOGIN_PATH {
            self.0.serve(Login(VaultRequest(head)), head, body, client).await
        } else {
            self.0.serve(VaultRequest(head), head, body, client).await
        }
    }
}
