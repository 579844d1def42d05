//! The path of every API request: read, authenticate, find the operation, run it, audit, reply.

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Response, StatusCode};

use super::body::Body;
use super::connection::Client;
use super::protocols::{Found, find_operation};
use super::router::Router;
use super::turns::Turn;
use crate::auth::{Authenticated, Caller, Scope};
use crate::aws::json_protocol::{self, REGION_HEADER, WARNING_HEADER};
use crate::aws::{ApiError, rest_protocol};
use crate::services::roles_anywhere::{CREATE_SESSION, SESSIONS};
use crate::services::{Api, Attachments, Call, Operation, Trail};

/// A request whose caller and operation are known.
struct Accepted<'a> {
    body: Body,
    caller: Caller,
    region: String,
    operation: &'static Operation,
    turn: Turn<'a>,
}

impl Router {
    pub(super) async fn respond_as_aws(
        &self,
        head: &Parts,
        body: Incoming,
        client: &Client,
    ) -> Response<Bytes> {
        let (protocol, found) = find_operation(head);
        let action = found.as_ref().map_or_else(
            |_| "unknown".to_owned(),
            |(api, operation)| [api.service, operation.name].join(":"),
        );
        let trail = self.trail(head, client, &action);
        let request_id = trail.request_id.clone();
        let mut attachments = Attachments::default();
        let outcome = match self.accept(head, body, client, found, &trail).await {
            Err(error) => trail.finish(Err(error)).await,
            Ok(Accepted { body, caller, region, operation, turn: _turn }) => {
                let call = Call::new(trail, caller, &region, action, operation.effect);
                let run = async {
                    let reply = operation
                        .perform(&self.services, &call, &protocol.members(head, &body.bytes)?)
                        .await?;
                    call.make_room_for_reply(reply.len()).map(|()| reply)
                };
                let outcome = call.finish(run.await).await;
                attachments = call.into_attachments();
                outcome
            }
        };
        let Attachments { share, warnings } = attachments;
        let mut response = protocol.response(outcome, &request_id);
        for warning in &warnings {
            response.headers_mut().append(WARNING_HEADER, json_protocol::warning(warning));
        }
        response.map(|reply| share.kept_with(reply))
    }

    pub(super) async fn create_session(
        &self,
        head: &Parts,
        body: Incoming,
        client: &Client,
    ) -> Response<Bytes> {
        let trail = self.trail(head, client, CREATE_SESSION);
        let request_id = trail.request_id.clone();
        let admit = async {
            Ok((
                self.read(body, client).await?,
                self.turns.take(&format!("{:?}", client.place.source())).await?,
            ))
        };
        let outcome = match admit.await {
            Err(error) => trail.finish(Err(error)).await,
            Ok((body, _turn)) => {
                self.services.anywhere.create_session(trail, &self.regions, head, &body.bytes).await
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
        client: &Client,
        found: Found,
        trail: &Trail,
    ) -> Result<Accepted<'_>, ApiError> {
        let (body, Authenticated { caller, signature, .. }, turn) =
            self.read_and_authenticate(head, body, client, trail).await?;
        let (api, operation) = found?;
        Ok(Accepted {
            turn,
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
