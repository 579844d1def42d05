//! The one call of STS that clients use to check their credentials.

use keyward_core::call::{Call, Resource};
use keyward_core::{Error, ErrorKind, Services};
use serde_json::Value;

use crate::aws::Api;
use crate::aws::json_protocol::Verbatim;
use crate::aws::query_protocol::element;

pub static API: Api = Api {
    target: "",
    service: "sts",
    operations: operations! { GetCallerIdentity: Reads, &[], caller_identity; },
};

async fn caller_identity(_: &Services, call: &Call, request: Value) -> Result<Verbatim, Error> {
    let allowed = call.authorize(Resource::any().open_unless_denied()).await?;
    if request["Action"] != "GetCallerIdentity" {
        return Err(Error::new(
            ErrorKind::UnknownOperation,
            "of STS, this agent serves only GetCallerIdentity",
        ));
    }
    let members = [
        ("Arn", call.caller.arn.as_str()),
        ("UserId", &call.caller.id),
        ("Account", allowed.call().account()),
    ];
    Ok(Verbatim(members.map(|(name, text)| element(name, text)).concat().into_bytes()))
}
