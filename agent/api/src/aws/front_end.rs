//! A request in one of AWS's protocols, as the pipeline runs it.

use bytes::Bytes;
use hyper::Response;
use hyper::http::request::Parts;
use keyward_core::call::Call;
use keyward_core::{Error, ErrorKind};

use super::dispatch::{Found, Protocol, find_operation};
use super::json_protocol::REGION_HEADER;
use super::{Api, Codes, Failure, Operation};
use crate::auth;
use crate::auth::Scope;
use crate::pipeline::{Admission, Arrival, FrontEnd};

pub struct AwsRequest {
    protocol: Protocol,
    /// Only a caller who is authenticated is told that there is no such operation.
    found: Found,
    action: String,
}

impl AwsRequest {
    pub fn new(apis: &[&'static Api], head: &Parts) -> Self {
        let (protocol, found) = find_operation(apis, head);
        let action = match &found {
            Ok((api, operation)) => [api.service, operation.name].join(":"),
            Err(_) => "unknown".to_owned(),
        };
        Self { protocol, found, action }
    }

    fn codes(&self) -> Codes {
        self.found.as_ref().map_or(&[], |(_, operation)| operation.codes)
    }
}

impl FrontEnd for AwsRequest {
    type Proof = &'static Operation;
    type Reply = Vec<u8>;

    fn action(&self) -> &str {
        &self.action
    }

    async fn authenticate(&self, arrival: &Arrival<'_>) -> Result<Admission<Self::Proof>, Error> {
        let (caller, scope) = auth::authenticate_outside_vault(arrival).await?;
        let found =
            self.found.clone().and_then(|(api, found)| Ok((found, region(arrival, api, scope)?)));
        Ok(match found {
            Ok((operation, region)) => {
                Admission { region, ..Admission::new(caller, operation.effect, operation) }
            }
            Err(refusal) => Admission::refused(caller, refusal),
        })
    }

    async fn perform(
        &self,
        arrival: &Arrival<'_>,
        call: &Call,
        operation: &Self::Proof,
    ) -> Result<Vec<u8>, Error> {
        let members = self.protocol.members(arrival.head, arrival.body)?;
        let reply = (operation.run)(arrival.services, call, &members).await?;
        call.reserve_for_reply(reply.len()).map(|()| reply)
    }

    fn error_code(&self, kind: ErrorKind) -> &'static str {
        Failure::code(kind, self.codes())
    }

    fn respond(&self, outcome: Result<Vec<u8>, Error>, request_id: &str) -> Response<Bytes> {
        self.protocol
            .response(outcome.map_err(|error| Failure::new(error, self.codes())), request_id)
    }
}

/// A signature names its region. Without one, a header may.
fn region(arrival: &Arrival<'_>, api: &Api, scope: Option<Scope>) -> Result<String, Error> {
    let regions = &arrival.settings.regions;
    let served = |region: String, kind| {
        if regions.serves(&region) {
            return Ok(region);
        }
        let default = &regions.default;
        let message =
            format!("this agent does not serve the region {region:?}; its default is {default}");
        Err(Error::new(kind, message))
    };
    match (scope, arrival.head.headers.get(REGION_HEADER)) {
        (Some(scope), _) if scope.service != api.service => {
            let message = format!("the credential must be scoped to the service {}", api.service);
            Err(Error::new(ErrorKind::WrongSignature, message))
        }
        (Some(scope), _) => served(scope.region, ErrorKind::WrongSignature),
        (None, Some(header)) => {
            served(String::from_utf8_lossy(header.as_bytes()).into(), ErrorKind::UnknownRegion)
        }
        (None, None) => Ok(regions.default.clone()),
    }
}
