//! The path of a request under `/v1/`: read, authenticate, run, audit, reply.

use bytes::Bytes;
use hyper::Response;
use hyper::body::Incoming;
use hyper::http::request::Parts;

use super::router::Router;
use crate::auth::Origin;
use crate::aws::ApiError;
use crate::services::vault_kv::protocol::{self, Request};
use crate::services::{Call, Trail, until_not_overtaken};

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
        let outcome = match self.read_and_authenticate(head, body, origin, &trail).await {
            Err(error) => trail.finish(Err(error)).await,
            // A signature is scoped to an AWS service, which this is not.
            Ok((_, authenticated)) if authenticated.scope.is_some() => {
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
}
