//! Another agent, reached over TLS with a token of one of its users.

use std::time::Duration;

use hyper::header::{AUTHORIZATION, HeaderValue};
use keyward_base::text::shortened;
use keyward_client::http::{Connection, Endpoint};
use keyward_device::CredentialSource;
use serde::Serialize;

use super::messages::Receipt;
use crate::aws::ApiError;
use crate::aws::json_protocol::{self, ErrorBody};
use crate::services::admin::API;

/// The code of a failure that concerns the whole peer, not one secret.
pub const UNREACHABLE: &str = "PeerUnreachable";
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Peer {
    pub endpoint: Endpoint,
    pub token: CredentialSource,
}

impl Peer {
    /// A peer that cannot be reached gives a server error; one that refuses, a client error.
    pub(super) async fn call(
        &self,
        connection: &mut Connection,
        region: &str,
        operation: &str,
        message: &impl Serialize,
    ) -> Result<Receipt, ApiError> {
        let unreachable = |cause: &dyn std::fmt::Display| ApiError {
            code: UNREACHABLE,
            ..ApiError::unavailable("the peer cannot be reached", cause)
        };
        let token = self.token.read().map_err(|cause| unreachable(&cause))?;
        let mut bearer = HeaderValue::from_bytes(&[b"Bearer ", token.expose()].concat())
            .map_err(|_| unreachable(&"the token is not valid in a header"))?;
        bearer.set_sensitive(true);
        let request = json_protocol::request(API.target, operation, Some(region))
            .header(AUTHORIZATION, bearer);
        let reply = connection
            .send(request, json_protocol::encode(message)?, TIMEOUT)
            .await
            .map_err(|cause| unreachable(&cause))?;
        if reply.status().is_success() {
            return serde_json::from_slice(reply.body())
                .map_err(|_| unreachable(&"its reply cannot be read"));
        }
        let refusal = ErrorBody::read(&reply);
        Err(match reply.status().is_server_error() {
            true => ApiError::unavailable("the peer failed", refusal),
            false => {
                ApiError::new("InvalidRequestException", shortened(&refusal.to_string(), 1000))
            }
        })
    }
}
