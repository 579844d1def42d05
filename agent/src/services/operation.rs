//! The table of every operation that is served in one of AWS's protocols.

use std::pin::Pin;

use super::{Call, Effect, Services};
use crate::aws::ApiError;
use crate::aws::rest_protocol::Route;

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, ApiError>> + Send + 'a>>;

const ATTEMPTS: usize = 5;

pub static APIS: &[&Api] = &[
    &super::private_ca::API,
    &super::secrets_manager::API,
    &super::roles_anywhere::API,
    &super::recycle_bin::API,
    &super::sts::API,
    &super::admin::API,
];

pub struct Api {
    /// What `X-Amz-Target` has before the dot. Empty if the API has another protocol.
    pub target: &'static str,
    /// The service in signatures, and the prefix of its actions in policies.
    pub service: &'static str,
    pub operations: &'static [Operation],
}

pub struct Operation {
    pub name: &'static str,
    pub effect: Effect,
    /// Set for an operation of a REST API.
    pub route: Option<Route>,
    /// The error code for a member that breaks a constraint.
    pub constraint_code: &'static str,
    pub run: for<'a> fn(&'a Services, &'a Call, &'a [u8]) -> Pending<'a, Vec<u8>>,
}

impl Operation {
    pub async fn perform(
        &self,
        services: &Services,
        call: &Call,
        members: &[u8],
    ) -> Result<Vec<u8>, ApiError> {
        let outcome = until_not_overtaken(|| (self.run)(services, call, members)).await;
        outcome.map_err(|error| error.with_constraint_code(self.constraint_code))
    }
}

/// Runs `attempt` again, a few times, when another request got in between its read and its write.
pub async fn until_not_overtaken<T, F: Future<Output = Result<T, ApiError>>>(
    attempt: impl Fn() -> F,
) -> Result<T, ApiError> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(error) if error.is_overtaken() => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

/// Each row: the name, its effect, its constraint code, the method that does it, and any route.
macro_rules! operations {
    (@route) => { None };
    (@route $pattern:literal $status:literal) => {
        Some($crate::aws::rest_protocol::Route { pattern: $pattern, status: $status })
    };
    ($($name:ident: $effect:ident, $code:expr, $service:ident.$method:ident$(::<$kind:ty>)? $(, $pattern:literal => $status:literal)?;)+) => {
        &[$($crate::services::Operation {
            name: stringify!($name),
            effect: $crate::services::Effect::$effect,
            route: operations!(@route $($pattern $status)?),
            constraint_code: $code,
            run: |services, call, members| {
                use $crate::aws::json_protocol::{Reply, decode};
                Box::pin(async move { services.$service.$method$(::<$kind>)?(call, decode(members)?).await?.encoded() })
            },
        }),+]
    };
}
