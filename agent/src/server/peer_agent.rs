//! Sends replicas to another agent.

use std::time::Duration;

use hyper::header::{AUTHORIZATION, HeaderValue};
use keyward_api::aws::json_protocol;
use keyward_api::aws::json_protocol::ErrorBody;
use keyward_api::secrets_manager::EXTRAS;
use keyward_base::text::shortened;
use keyward_client::http::Connection;
use keyward_core::secrets::replication;
use keyward_core::secrets::replication::{Message, PeerConnection, Receipt};
use keyward_core::{Error, ErrorKind, Pending};
use keyward_device::CredentialSource;

use crate::config::Peer;

const TIMEOUT: Duration = Duration::from_secs(30);

struct Sender {
    connection: Connection,
    token: CredentialSource,
}

impl replication::Peer for Peer {
    fn connection(&self) -> Box<dyn PeerConnection> {
        Box::new(Sender { connection: self.endpoint.connection(), token: self.token.clone() })
    }
}

impl PeerConnection for Sender {
    fn send<'a>(&'a mut self, region: &'a str, message: Message<'a>) -> Pending<'a, Receipt> {
        Box::pin(self.call(region, message))
    }
}

impl Sender {
    async fn call(&mut self, region: &str, message: Message<'_>) -> Result<Receipt, Error> {
        let operation = match message {
            Message::Put(_) => "PutReplica",
            Message::Delete(_) => "DeleteReplica",
        };
        let token = self.token.read().map_err(unreachable)?;
        let mut bearer = HeaderValue::from_bytes(&[b"Bearer ", token.expose()].concat())
            .map_err(|_| unreachable("the token is not valid in a header"))?;
        bearer.set_sensitive(true);
        let request = json_protocol::request(EXTRAS.target, operation, Some(region))
            .header(AUTHORIZATION, bearer);
        let body = json_protocol::encode(&message)?;
        let reply = self.connection.send(request, body, TIMEOUT).await.map_err(unreachable)?;

        if reply.status().is_success() {
            return serde_json::from_slice(reply.body())
                .map_err(|_| unreachable("its reply cannot be read"));
        }
        let refusal = ErrorBody::read(&reply);
        Err(match reply.status().is_server_error() {
            true => Error::unavailable("the peer failed", refusal),
            false => Error::new(ErrorKind::Inapplicable, shortened(&refusal.to_string(), 1000)),
        })
    }
}

fn unreachable(cause: impl ToString) -> Error {
    Error::new(ErrorKind::PeerUnreachable, "the peer cannot be reached").with_cause(cause)
}
