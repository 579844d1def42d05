//! A request under `/v1/`, as the pipeline runs it.

use bytes::Bytes;
use hyper::Response;
use hyper::http::request::Parts;
use keyward_core::Error;
use keyward_core::call::{Call, Effect};
use keyward_core::identity::tokens::PresentedToken;
use keyward_core::kv::Document;

use super::protocol::{Reply, Request, Verb};
use super::{protocol, routes};
use crate::auth;
use crate::auth::Credential;
use crate::aws::OWN_SERVICE;
use crate::pipeline::{Admission, Arrival, FrontEnd};

pub struct VaultRequest<'a>(pub &'a Parts);

impl FrontEnd for VaultRequest<'_> {
    /// A process on the socket needs no token, nor does one that signs.
    type Proof = Option<PresentedToken>;
    type Reply = Reply;

    fn action(&self) -> &str {
        Verb::of(self.0).map_or("unknown", Verb::action)
    }

    fn resource(&self) -> Option<&str> {
        Some(protocol::without_token(self.0.uri.path().trim_start_matches(protocol::PREFIX)))
    }

    async fn authenticate(&self, arrival: &Arrival<'_>) -> Result<Admission<Self::Proof>, Error> {
        let (caller, token) = match auth::authenticate(arrival).await? {
            (caller, Credential::Token(token)) => (caller, Some(token)),
            (caller, Credential::Peer) => (caller, None),
            // As the commands sign. One for an AWS service was meant for something else.
            (caller, Credential::Signature(_, scope)) if scope.service == OWN_SERVICE => {
                (caller, None)
            }
            (caller, Credential::Signature(..)) => {
                let refusal = Error::denied(
                    "the Vault API takes a token, not a signature for an AWS service",
                );
                return Ok(Admission::refused(caller, refusal));
            }
        };
        // Until the route, which takes a look at the mounts to find, declares otherwise.
        Ok(Admission::new(caller, Effect::Reads, token))
    }

    async fn perform(
        &self,
        arrival: &Arrival<'_>,
        call: &Call,
        token: &Self::Proof,
    ) -> Result<Reply, Error> {
        let _parsed = arrival.services.core.memory.reserve(Document::memory_for(arrival.body))?;
        let request = Request::parse(arrival.head, arrival.body, token.clone())?;
        call.trail.set_resource(&request.path);
        let reply = routes::run(arrival.services, call, &request).await?;
        if !reply.status.is_success() {
            call.trail.note("status", reply.status.as_u16());
        }
        call.reserve_for_reply(reply.data_bytes()).map(|()| reply)
    }

    fn respond(&self, outcome: Result<Reply, Error>, request_id: &str) -> Response<Bytes> {
        protocol::response(outcome, request_id)
    }
}
