//! The path of every API request: read, authenticate, find the operation, run it, audit, reply.

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Response, StatusCode};

use super::body::Body;
use super::protocols::{Found, find_operation};
use super::router::Router;
use crate::auth::{Authenticated, Caller, Origin, Scope};
use crate::aws::ApiError;
use crate::aws::json_protocol::{self, REGION_HEADER};
use crate::aws::rest_protocol;
use crate::services::roles_anywhere::{CREATE_SESSION, SESSIONS};
use crate::services::{Api, Call, Operation, Trail};

/// A request whose caller and operation are known.
struct Accepted<'a> {
    body: Body<'a>,
    caller: Caller,
    region: String,
    operation: &'static Operation,
}

impl Router {
    pub(super) async fn respond_as_aws(
        &self,
        head: &Parts,
        body: Incoming,
        origin: &Origin,
    ) -> Response<Bytes> {
        let (protocol, found) = find_operation(head);
        let action = found.as_ref().map_or("unknown".to_owned(), |(api, operation)| {
            format!("{}:{}", api.service, operation.name)
        });
        let trail = Trail::new(&self.services.core, origin, &action);
        let request_id = trail.request_id.clone();
        let outcome = match self.accept(head, body, origin, found, &trail).await {
            Err(error) => trail.finish(Err(error)).await,
            Ok(Accepted { body, caller, region, operation }) => {
                let call =
                    Call::new(trail, caller, origin.clone(), &region, action, operation.effect);
                let run = async {
                    operation
                        .perform(&self.services, &call, &protocol.members(head, &body.bytes)?)
                        .await
                };
                call.finish(run.await).await
            }
        };
        protocol.response(outcome, &request_id)
    }

    pub(super) async fn create_session(
        &self,
        head: &Parts,
        body: Incoming,
        origin: &Origin,
    ) -> Response<Bytes> {
        let trail = Trail::new(&self.services.core, origin, CREATE_SESSION);
        let request_id = trail.request_id.clone();
        let outcome = match self.bodies.read(body).await {
            Err(error) => trail.finish(Err(error)).await,
            Ok(body) => {
                self.services
                    .anywhere
                    .create_session(trail, origin, &self.regions, head, &body.bytes)
                    .await
            }
        };
        rest_protocol::response(
            outcome.and_then(|reply| json_protocol::encode(&reply)),
            SESSIONS.status,
            &request_id,
        )
    }

    async fn accept(
        &self,
        head: &Parts,
        body: Incoming,
        origin: &Origin,
        found: Found,
        trail: &Trail,
    ) -> Result<Accepted<'_>, ApiError> {
        let (body, Authenticated { caller, signature, .. }) =
            self.read_and_authenticate(head, body, origin, trail).await?;
        let (api, operation) = found?;
        Ok(Accepted {
            body,
            caller,
            region: self.region(head, api, signature.map(|(_, scope)| scope))?,
            operation,
        })
    }

    /// A signature names its region. Without one, a header may.
    fn region(&self, head: &Parts, api: &Api, scope: Option<Scope>) -> Result<String, ApiError> {
        let badly_scoped = |message: String| ApiError {
            is_denial: true,
            ..ApiError::new("InvalidSignatureException", message).with_status(StatusCode::FORBIDDEN)
        };
        let unserved = |region: &str| {
            format!(
                "this agent does not serve the region {region:?}; its default is {}",
                self.regions.default
            )
        };
        match (scope, head.headers.get(REGION_HEADER)) {
            (Some(scope), _) if scope.service != api.service => Err(badly_scoped(format!(
                "the credential must be scoped to the service {}",
                api.service
            ))),
            (Some(scope), _) if !self.regions.serves(&scope.region) => {
                Err(badly_scoped(unserved(&scope.region)))
            }
            (Some(scope), _) => Ok(scope.region),
            (None, Some(header)) => match String::from_utf8_lossy(header.as_bytes()) {
                region if self.regions.serves(&region) => Ok(region.into_owned()),
                region => Err(ApiError::new("InvalidParameterValue", unserved(&region))),
            },
            (None, None) => Ok(self.regions.default.clone()),
        }
    }
}
