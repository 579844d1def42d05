//! CreateSession. Its caller proves a certificate instead of an access key.

use std::sync::Arc;

use bytes::Bytes;
use hyper::Response;
use keyward_base::clock::{Clock, SystemClock};
use keyward_base::secret::SecretBytes;
use keyward_core::call::{Call, Effect};
use keyward_core::federation::{Applicant, Granted, SessionRequest, refusal};
use keyward_core::policy::Policy;
use keyward_core::{Error, ErrorKind};
use serde_json::{Value, json};

use super::{API, CODES, wire};
use crate::auth::x509;
use crate::auth::x509::Presented;
use crate::aws::rest_protocol::Route;
use crate::aws::{Failure, json_protocol, rest_protocol};
use crate::pipeline::{Admission, Arrival, FrontEnd};

pub const ACTION: &str = "rolesanywhere:CreateSession";
pub const ROUTE: Route = Route { pattern: "POST /sessions", status: 201 };

pub struct CreateSession;

impl FrontEnd for CreateSession {
    type Proof = (Arc<Applicant>, String);
    type Reply = Vec<u8>;

    const IS_LIMITED_BY_SOURCE: bool = true;

    fn action(&self) -> &str {
        ACTION
    }

    async fn authenticate(&self, arrival: &Arrival<'_>) -> Result<Admission<Self::Proof>, Error> {
        let request = decode(arrival, verify(arrival)?)?;
        let (region, role_arn) = (request.region.clone(), request.role_arn.clone());
        let (caller, applicant) = arrival.services.federation.authenticate(request).await?;
        Ok(Admission { caller, region, effect: Effect::Changes, proof: Ok((applicant, role_arn)) })
    }

    async fn perform(
        &self,
        arrival: &Arrival<'_>,
        call: &Call,
        (applicant, role_arn): &Self::Proof,
    ) -> Result<Vec<u8>, Error> {
        let federation = &arrival.services.federation;
        let allowed = federation.authorize_session(call, applicant).await?;
        json_protocol::encode(&reply(federation.create_session(allowed).await?, role_arn))
    }

    fn error_code(&self, kind: ErrorKind) -> &'static str {
        Failure::code(kind, CODES)
    }

    fn respond(&self, outcome: Result<Vec<u8>, Error>, request_id: &str) -> Response<Bytes> {
        let outcome = outcome.map_err(|error| Failure::new(error, CODES));
        rest_protocol::response(outcome, ROUTE.status, request_id)
    }
}

fn verify(&Arrival { settings, head, body, trail, .. }: &Arrival<'_>) -> Result<Presented, Error> {
    // Clients sign with the real time, whatever time the services are given.
    let presented = x509::verify(head, body, SystemClock.now())
        .map_err(|reason| refusal("Invalid signature", reason))?;
    if presented.scope.service != API.service || !settings.regions.serves(&presented.scope.region) {
        return Err(refusal(
            "Invalid signature",
            "the credential is scoped to another service, or to a region that is not served",
        ));
    }
    trail.note("subject", &presented.certificate.subject);
    trail.note("issuer", &presented.certificate.issuer);
    trail.note("serial", presented.certificate.hex_serial());
    Ok(presented)
}

fn decode(
    &Arrival { head, body, trail, .. }: &Arrival<'_>,
    presented: Presented,
) -> Result<SessionRequest, Error> {
    let members = rest_protocol::members(head, body, Default::default())?;
    let members: wire::CreateSession = json_protocol::decode(&members)?;
    trail.set_resource(&members.role_arn);
    trail.note("trust_anchor", &*members.trust_anchor_arn);
    trail.note("profile", &*members.profile_arn);

    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_+=,.@-".contains(&byte);
    if members.role_session_name.as_ref().is_some_and(|name| !name.bytes().all(is_plain)) {
        return Err(Error::invalid(
            "roleSessionName: may hold only letters, digits and _ + = , . @ -",
        ));
    }
    let fits = |key: &String| (1..=200).contains(&key.chars().count());
    let properties = members.instance_properties;
    if properties.as_ref().is_some_and(|all| all.len() > 50 || !all.keys().all(fits)) {
        return Err(Error::invalid(
            "instanceProperties: at most 50, with keys of 1 to 200 characters",
        ));
    }
    Ok(SessionRequest {
        region: presented.scope.region,
        certificate: presented.certificate,
        pool: presented.pool,
        anchor_arn: members.trust_anchor_arn.0,
        profile_arn: members.profile_arn.0,
        role_arn: members.role_arn.0,
        seconds: members.duration_seconds.map(|seconds| seconds.0),
        session_name: members.role_session_name.map(String::from),
        instance_properties: properties
            .map(|all| all.into_iter().map(|(key, value)| (key, value.0)).collect()),
    })
}

fn reply(granted: Granted, role_arn: &str) -> Value {
    let Granted { credentials, grant, role_id, source_identity, subject_arn } = granted;
    let text = |secret: &SecretBytes| String::from_utf8_lossy(secret.expose()).into_owned();
    let name = grant.arn.rsplit('/').next().unwrap_or("");
    let policy_chars = grant.policy.as_ref().map_or(0, |text| text.chars().count());
    json!({
        "subjectArn": subject_arn,
        "credentialSet": [{
            "credentials": {
                "accessKeyId": credentials.access_key_id,
                "secretAccessKey": text(&credentials.secret_access_key),
                "sessionToken": text(&credentials.session_token),
                "expiration": format!("{:.0}", grant.expires_at),
            },
            "assumedRoleUser": {"arn": grant.arn, "assumedRoleId": format!("{role_id}:{name}")},
            "roleArn": role_arn,
            "sourceIdentity": source_identity,
            "packedPolicySize": (policy_chars * 100).div_ceil(Policy::MAX_CHARS),
        }],
    })
}
