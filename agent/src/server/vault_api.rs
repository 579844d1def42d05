//! The path of a request under `/v1/`: read, authenticate, run, audit, reply.

use bytes::Bytes;
use hyper::Response;
use hyper::body::Incoming;
use hyper::http::request::Parts;

use super::connection::Client;
use super::router::Router;
use crate::auth::Authenticated;
use crate::aws::ApiError;
use crate::memory::Share;
use crate::services::vault_kv::aws_login;
use crate::services::vault_kv::protocol::{self, Document, Reply, Request};
use crate::services::{Call, Effect, Trail, sts, until_not_overtaken};

/// It is parsed before anyone is authenticated.
const MAX_LOGIN_BYTES: usize = 16 * 1024;

impl Router {
    pub(super) async fn respond_as_vault(
        &self,
        head: &Parts,
        body: Incoming,
        client: &Client,
    ) -> Response<Bytes> {
        if let Some(status) = self.public.vault_status(head).await {
            return status;
        }
        if let Some(redirect) = protocol::redirect_to_clean_path(&head.uri) {
            // An unread body would end the connection on which the client follows this.
            let _ = self.read(body, client).await;
            return redirect;
        }
        let (action, effect) = protocol::likely_action(head);
        let trail = self.trail(head, client, action);
        trail.set_resource(protocol::without_token(
            head.uri.path().trim_start_matches(protocol::PREFIX),
        ));
        let request_id = trail.request_id.clone();
        if head.uri.path() == aws_login::PATH {
            return protocol::response(self.log_in(head, body, client, trail).await, &request_id);
        }
        let mut share = Share::default();
        let outcome = match self.read_and_authenticate(head, body, client, &trail).await {
            Err(error) => trail.finish(Err(error)).await,
            // A signature is scoped to an AWS service, which this is not.
            Ok((_, authenticated, _)) if authenticated.signature.is_some() => {
                trail
                    .finish(Err(ApiError::access_denied(
                        "the Vault API takes a token, not a signature",
                    )))
                    .await
            }
            Ok((body, authenticated, _turn)) => {
                let call = Call::new(trail, authenticated.caller, "", action.to_owned(), effect);
                let run = async {
                    let _parsed =
                        self.services.core.memory.reserve(Document::memory_for(&body.bytes))?;
                    let request = Request::parse(head, &body.bytes, authenticated.token)?;
                    let reply =
                        until_not_overtaken(|| self.services.kv.handle(&call, &request)).await?;
                    call.make_room_for_reply(reply.data_bytes()).map(|()| reply)
                };
                let outcome = call.finish(run.await).await;
                share = call.into_attachments().share;
                outcome
            }
        };
        protocol::response(outcome, &request_id).map(|reply| share.kept_with(reply))
    }

    /// The caller is whoever signed the request inside. A stale token outside does not matter.
    async fn log_in(
        &self,
        head: &Parts,
        body: Incoming,
        client: &Client,
        trail: Trail,
    ) -> Result<Reply, ApiError> {
        let accept = async {
            let body = self.read(body, client).await?;
            if body.bytes.len() > MAX_LOGIN_BYTES {
                return Err(protocol::errors::bad_request(format!(
                    "a login may have at most {MAX_LOGIN_BYTES} bytes"
                )));
            }
            let request = Request::parse(head, &body.bytes, None)?;
            let (signed, form) = aws_login::enclosed_request(&request)?;
            aws_login::check_is_for_login(&signed, self.iam_server_id.as_deref())?;
            match self.authenticate(&signed, &form, client, &trail).await? {
                Authenticated { caller, signature: Some((signer, scope)), .. }
                    if scope.service == sts::API.service =>
                {
                    Ok((self.turns.take(&caller.id).await?, request, caller, signer))
                }
                _ => Err(ApiError::access_denied("the login's request is not signed for STS")),
            }
        };
        match accept.await {
            Err(error) => trail.finish(Err(error)).await,
            Ok((_turn, request, caller, signer)) => {
                let call = Call::new(
                    trail,
                    caller,
                    "",
                    request.operation.action().into(),
                    Effect::Changes,
                );
                call.finish(self.services.kv.log_in(&call, &request, signer).await).await
            }
        }
    }
}
