//! The tables that list the operations of an API in one of AWS's protocols.

use hyper::StatusCode;
use keyward_core::call::{Call, Effect};
use keyward_core::{Error, ErrorKind, Pending, Services};

use super::rest_protocol::Route;
use crate::errors;

/// The codes of an operation that are not the usual ones.
pub type Codes = &'static [(ErrorKind, &'static str)];

pub const VALIDATION: Codes = &[(ErrorKind::Invalid, "ValidationException")];

/// What signatures call Keyward's own API.
pub const OWN_SERVICE: &str = "keyward";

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
    pub codes: Codes,
    /// Takes the request's members as JSON.
    pub run: for<'a> fn(&'a Services, &'a Call, &'a [u8]) -> Pending<'a, Vec<u8>>,
}

/// An error, with its code and status.
pub struct Failure {
    pub kind: ErrorKind,
    pub code: &'static str,
    pub status: StatusCode,
    pub message: String,
}

impl Api {
    /// A part of Keyward's own API, which the commands use.
    pub const fn own(operations: &'static [Operation]) -> Self {
        Self { target: "Keyward", service: OWN_SERVICE, operations }
    }

    pub fn operation(&self, name: &str) -> Option<&'static Operation> {
        self.operations.iter().find(|operation| operation.name == name)
    }
}

impl Failure {
    pub fn new(Error { kind, message, .. }: Error, codes: Codes) -> Self {
        Self { kind, code: Self::code(kind, codes), status: errors::status(kind), message }
    }

    pub fn code(kind: ErrorKind, codes: Codes) -> &'static str {
        let own = codes.iter().find(|(listed, _)| *listed == kind);
        own.map_or(errors::code(kind), |(_, code)| code)
    }
}

/// Each row: the name, its effect, its codes, the function that does it, and any route.
macro_rules! operations {
    (@route) => { None };
    (@route $pattern:literal $status:literal) => {
        Some($crate::aws::rest_protocol::Route { pattern: $pattern, status: $status })
    };
    ($(
        $name:ident: $effect:ident, $codes:expr, $run:path $(, $pattern:literal => $status:literal)?;
    )+) => {
        &[$($crate::aws::Operation {
            name: stringify!($name),
            effect: keyward_core::call::Effect::$effect,
            route: operations!(@route $($pattern $status)?),
            codes: $codes,
            run: |services, call, members| {
                use $crate::aws::json_protocol::{Reply, decode};
                Box::pin(async move { $run(services, call, decode(members)?).await?.encoded() })
            },
        }),+]
    };
}
