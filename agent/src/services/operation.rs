//! The table of every operation that is served in AWS's JSON protocol.

use std::pin::Pin;

use super::{Call, Effect, Services};
use crate::aws::ApiError;

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, ApiError>> + Send + 'a>>;

pub const APIS: &[&Api] = &[&super::private_ca::API, &super::admin::API];

pub struct Api {
    /// What `X-Amz-Target` has before the dot.
    pub target: &'static str,
    /// The service in signatures, and the prefix of its actions in policies.
    pub service: &'static str,
    pub operations: &'static [Operation],
}

pub struct Operation {
    pub name: &'static str,
    pub effect: Effect,
    /// The error code for a member that breaks a constraint.
    pub constraint_code: &'static str,
    pub run: for<'a> fn(&'a Services, &'a Call, &'a [u8]) -> Pending<'a, Vec<u8>>,
}

/// Each row: the name, its effect, its constraint code, and the method that does it.
macro_rules! operations {
    ($($name:ident: $effect:ident, $code:expr, $service:ident.$method:ident;)+) => {
        &[$($crate::services::Operation {
            name: stringify!($name),
            effect: $crate::services::Effect::$effect,
            constraint_code: $code,
            run: |services, call, members| {
                use $crate::aws::json_protocol::{decode, encode};
                Box::pin(async move { encode(&services.$service.$method(call, decode(members)?).await?) })
            },
        }),+]
    };
}
