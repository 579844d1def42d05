//! The one path of every audited request: read, authenticate, authorize and do, audit, reply.

mod concurrency_limit;

use std::sync::Arc;

use bytes::Bytes;
use concurrency_limit::{Admitted, ConcurrencyLimit};
use hyper::Response;
use hyper::header::{HeaderName, HeaderValue, REFERER, USER_AGENT};
use hyper::http::request::Parts;
use keyward_base::arn::Regions;
use keyward_core::call::{Attachments, Call, Effect, Trail};
use keyward_core::identity::{Caller, Delivery, Origin};
use keyward_core::{Error, ErrorKind, Services, retry_on_conflict};
use percent_encoding::{CONTROLS, percent_encode};

/// Keyward's own: the replies of most protocols have no member for a warning.
pub const WARNING_HEADER: HeaderName = HeaderName::from_static("x-keyward-warning");

/// What one protocol does with one request.
pub trait FrontEnd: Sync {
    /// What authentication learns besides the caller.
    type Proof: Send + Sync;
    type Reply: Send;

    /// Set if anybody can make authentication do much work. Requests then count against their
    /// source from the start, and not against their caller.
    const IS_LIMITED_BY_SOURCE: bool = false;

    /// For policies and the audit log.
    fn action(&self) -> &str;

    /// For the audit record of a request that is refused before it is understood.
    fn resource(&self) -> Option<&str> {
        None
    }

    fn authenticate(
        &self,
        arrival: &Arrival<'_>,
    ) -> impl Future<Output = Result<Admission<Self::Proof>, Error>> + Send;

    /// Decodes, authorizes and calls the core. It runs again after a write conflict.
    fn perform(
        &self,
        arrival: &Arrival<'_>,
        call: &Call,
        proof: &Self::Proof,
    ) -> impl Future<Output = Result<Self::Reply, Error>> + Send;

    /// What the audit log calls an error.
    fn error_code(&self, kind: ErrorKind) -> &'static str {
        crate::errors::code(kind)
    }

    fn respond(&self, outcome: Result<Self::Reply, Error>, request_id: &str) -> Response<Bytes>;
}

/// What the pipeline needs of the listener that a request came through.
pub trait Client: Sync {
    /// Holds its share of the agent's memory, and is wiped when dropped.
    type Body: AsRef<[u8]> + Send + Sync;

    fn origin(&self) -> &Origin;

    /// The local user or the remote host.
    fn source(&self) -> String;

    fn read(
        &self,
        body: hyper::body::Incoming,
    ) -> impl Future<Output = Result<Self::Body, Error>> + Send;

    /// Ends when a body should no longer be waited for.
    fn out_of_patience(&self) -> impl Future<Output = ()> + Send;

    /// A user or a session has shown itself, so the connection is worth keeping.
    fn note_known_caller(&self);
}

/// What the front ends take from the configuration.
pub struct Settings {
    pub regions: Regions,
    pub iam_server_id: Option<String>,
    /// Of one listener.
    pub connections: usize,
}

/// A request that has been read.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub services: &'a Services,
    pub settings: &'a Settings,
    pub origin: &'a Origin,
    pub head: &'a Parts,
    pub body: &'a [u8],
    pub trail: &'a Trail,
}

/// What authentication has found.
pub struct Admission<P> {
    pub caller: Caller,
    /// Empty for an API that has none.
    pub region: String,
    pub effect: Effect,
    /// An error here refuses a known caller, within that caller's limit on requests.
    pub proof: Result<P, Error>,
}

pub struct Pipeline {
    pub services: Arc<Services>,
    pub settings: Settings,
    concurrency: ConcurrencyLimit,
}

impl<P> Admission<P> {
    pub fn refused(caller: Caller, refusal: Error) -> Self {
        Self { caller, region: String::new(), effect: Effect::Reads, proof: Err(refusal) }
    }

    pub fn new(caller: Caller, effect: Effect, proof: P) -> Self {
        Self { caller, region: String::new(), effect, proof: Ok(proof) }
    }
}

impl Pipeline {
    pub fn new(services: Arc<Services>, settings: Settings) -> Self {
        Self { services, concurrency: ConcurrencyLimit::new(settings.connections), settings }
    }

    pub async fn serve<F: FrontEnd>(
        &self,
        front_end: F,
        head: &Parts,
        body: hyper::body::Incoming,
        client: &impl Client,
    ) -> Response<Bytes> {
        let delivery = Delivery::new(client.origin(), header_keys(head));
        let trail = Arc::new(Trail::new(&self.services.core, delivery, front_end.action()));
        front_end.resource().inspect(|resource| trail.set_resource(resource));
        let code = |kind| front_end.error_code(kind);

        let (outcome, attachments) =
            match self.perform(&front_end, head, body, client, &trail).await {
                Ok((call, outcome, _admitted)) => {
                    (call.finish_with_codes(outcome, code).await, call.into_attachments())
                }
                Err(refusal) => (trail.finish(Err(refusal), code).await, Attachments::default()),
            };

        let mut response = front_end.respond(outcome, &trail.request_id);
        for warning in &attachments.warnings {
            response.headers_mut().append(WARNING_HEADER, header_value(warning));
        }
        response.map(|reply| attachments.memory.kept_with(reply))
    }

    /// Fails if the request does not get as far as having a caller.
    async fn perform<F: FrontEnd>(
        &self,
        front_end: &F,
        head: &Parts,
        body: hyper::body::Incoming,
        client: &impl Client,
        trail: &Arc<Trail>,
    ) -> Result<(Call, Result<F::Reply, Error>, Admitted<'_>), Error> {
        let body = client.read(body).await?;
        let (services, settings, origin) = (&*self.services, &self.settings, client.origin());
        let arrival = Arrival { services, settings, origin, head, body: body.as_ref(), trail };

        let by_source = match F::IS_LIMITED_BY_SOURCE {
            true => Some(self.concurrency.admit(&client.source()).await?),
            false => None,
        };
        let admission = front_end.authenticate(&arrival).await;
        if trail.is_authenticated() {
            client.note_known_caller();
        }
        let Admission { caller, region, effect, proof } = admission?;
        let admitted = match by_source {
            Some(admitted) => admitted,
            None => self.concurrency.admit(&caller.id).await?,
        };

        let call = Call::new(trail.clone(), caller, &region, front_end.action().into(), effect);
        let outcome = match proof {
            Ok(proof) => retry_on_conflict(|| front_end.perform(&arrival, &call, &proof)).await,
            Err(refusal) => Err(refusal),
        };
        Ok((call, outcome, admitted))
    }
}

/// The condition keys that come from headers.
fn header_keys(head: &Parts) -> Vec<(&'static str, String)> {
    let mut keys = Vec::new();
    for (key, name) in [("aws:UserAgent", USER_AGENT), ("aws:Referer", REFERER)] {
        let values = head.headers.get_all(name).into_iter();
        keys.extend(values.map(|value| (key, String::from_utf8_lossy(value.as_bytes()).into())));
    }
    keys
}

fn header_value(text: &str) -> HeaderValue {
    let ascii = percent_encode(text.as_bytes(), CONTROLS).to_string();
    ascii.try_into().expect("percent-encoding leaves only printable ASCII")
}
