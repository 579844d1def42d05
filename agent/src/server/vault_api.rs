//! The path of a request under `/v1/`: read, authenticate, run, audit, reply.

use bytes::Bytes;
use hyper::Response;
use hyper::body::Incoming;
use hyper::http::request::Parts;

use super::router::Router;
use crate::auth::{Authenticated, Origin};
use crate::aws::ApiError;
use crate::services::vault_kv::aws_login;
use crate::services::vault_kv::protocol::{self, Reply, Request};
use crate::services::{Call, Effect, Trail, sts, until_not_overtaken};

impl Router {
    pub(super) async fn respond_as_vault(
        &self,
        head: &Parts,
        body: Incoming,
        origin: &Origin,
    ) -> Response<Bytes> {
        if let Some(status) = self.public.vault_status(head).await {
            return status;
        }
        if let Some(redirect) = protocol::redirect_to_clean_path(&head.uri) {
            return redirect;
        }
        let (action, effect) = protocol::likely_action(head);
        let trail = Trail::new(&self.services.core, origin, action);
        trail.set_resource(protocol::without_token(
            head.uri.path().trim_start_matches(protocol::PREFIX),
        ));
        let request_id = trail.request_id.clone();
        if head.uri.path() == aws_login::PATH {
            return protocol::response(self.log_in(head, body, origin, trail).await, &request_id);
        }
        let outcome = match self.read_and_authenticate(head, body, origin, &trail).await {
            Err(error) => trail.finish(Err(error)).await,
            // A signature is scoped to an AWS service, which this is not.
            Ok((_, authenticated)) if authenticated.signature.is_some() => {
                trail
                    .finish(Err(ApiError::access_denied(
                        "the Vault API takes a token, not a signature",
                    )))
                    .await
            }
            Ok((body, authenticated)) => {
                let call = Call::new(
                    trail,
                    authenticated.caller,
                    origin.clone(),
                    "",
                    action.to_owned(),
                    effect,
                );
                let run = async {
                    let request = Request::parse(head, &body.bytes, authenticated.token)?;
                    until_not_overtaken(|| self.services.kv.handle(&call, &request)).await
                };
                call.finish(run.await).await
            }
        };
        protocol::response(outcome, &request_id)
    }

    /// The caller is whoever signed the request inside. A stale token outside does not matter.
    async fn log_in(
        &self,
        head: &Parts,
        body: Incoming,
        origin: &Origin,
        trail: Trail,
    ) -> Result<Reply, ApiError> {
        let accept = async {
            let request = Request::parse(head, &self.bodies.read(body).await?.bytes, None)?;
            let (signed, form) = aws_login::enclosed_request(&request)?;
            match self.authenticate(&signed, &form, origin, &trail).await? {
                Authenticated { caller, signature: Some((signer, scope)), .. }
                    if scope.service == sts::API.service =>
                {
                    Ok((request, caller, signer))
                }
                _ => Err(ApiError::access_denied("the login's request is not signed for STS")),
            }
        };
        match accept.await {
            Err(error) => trail.finish(Err(error)).await,
            Ok((request, caller, signer)) => {
                let call = Call::new(
                    trail,
                    caller,
                    origin.clone(),
                    "",
                    request.operation.action().into(),
                    Effect::Changes,
                );
                call.finish(self.services.kv.log_in(&call, &request, signer).await).await
            }
        }
    }
}
