//! The one call of STS that clients use to check their credentials.

use serde_json::Value;

use super::{Api, Call, Resource};
use crate::aws::ApiError;
use crate::aws::json_protocol::Verbatim;
use crate::aws::query_protocol::element;

pub static API: Api = Api {
    target: "",
    service: "sts",
    operations: operations! { GetCallerIdentity: Reads, "ValidationError", sts.caller_identity; },
};

pub struct Sts;

impl Sts {
    async fn caller_identity(&self, call: &Call, request: Value) -> Result<Verbatim, ApiError> {
        call.authorize(&Resource::any().open_unless_denied()).await?;
        if request["Action"] != "GetCallerIdentity" {
            return Err(ApiError::new(
                "InvalidAction",
                "of STS, this agent serves only GetCallerIdentity",
            ));
        }
        let members = [
            ("Arn", call.caller.arn.as_str()),
            ("UserId", &call.caller.id),
            ("Account", &call.trail.core.account),
        ];
        Ok(Verbatim(members.map(|(name, text)| element(name, text)).concat().into_bytes()))
    }
}
