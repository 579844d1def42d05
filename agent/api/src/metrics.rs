//! `GET /metrics`, in Prometheus's text format.

use bytes::Bytes;
use hyper::{Response, StatusCode};
use keyward_core::Error;
use keyward_core::call::{Call, Effect, Resource};

use crate::pipeline::{Admission, Arrival, FrontEnd};
use crate::response::{plain_text, with_content};
use crate::{auth, errors};

pub const PATH: &str = "/metrics";
pub const ACTION: &str = "keyward:GetMetrics";

pub struct Metrics;

impl FrontEnd for Metrics {
    type Proof = ();
    type Reply = String;

    fn action(&self) -> &str {
        ACTION
    }

    async fn authenticate(&self, arrival: &Arrival<'_>) -> Result<Admission<()>, Error> {
        let (caller, _) = auth::authenticate_outside_vault(arrival).await?;
        Ok(Admission::new(caller, Effect::Reads, ()))
    }

    async fn perform(&self, arrival: &Arrival<'_>, call: &Call, (): &()) -> Result<String, Error> {
        arrival.services.metrics(call.authorize(Resource::any()).await?).await
    }

    fn respond(&self, outcome: Result<String, Error>, _: &str) -> Response<Bytes> {
        match outcome {
            Ok(text) => {
                with_content(StatusCode::OK, keyward_base::metrics::MEDIA_TYPE, text.into())
            }
            Err(error) if error.is_denial() => plain_text(StatusCode::FORBIDDEN, &error.message),
            Err(error) => plain_text(errors::status(error.kind), &error.message),
        }
    }
}
