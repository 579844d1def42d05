//! The proof that a call has passed the policy check.

use std::ops::Deref;

use keyward_store::Tx;

use super::{Call, Permit};
use crate::Error;

/// Only [`Call::authorize`] and its kin make one, and only the core can give it a `T`.
///
/// `T` is what the call was checked against, as it stood then.
#[must_use]
pub struct Authorized<'a, T = ()> {
    call: &'a Call,
    /// Only a call that is declared to change something has one.
    permit: Option<Permit>,
    target: T,
}

impl<'a> Authorized<'a> {
    pub(super) fn new(call: &'a Call, permit: Option<Permit>) -> Self {
        Self { call, permit, target: () }
    }

    pub(crate) fn on<T>(self, target: T) -> Authorized<'a, T> {
        Authorized { call: self.call, permit: self.permit, target }
    }
}

impl<'a, T> Authorized<'a, T> {
    pub fn call(&self) -> &'a Call {
        self.call
    }

    pub fn into_inner(self) -> T {
        self.target
    }

    pub(crate) fn split(self) -> (Authorized<'a>, T) {
        (Authorized::new(self.call, self.permit), self.target)
    }

    /// For the transaction that makes the change, to confirm the check with.
    pub(crate) fn permit(&self) -> Result<Permit, Error> {
        let undeclared = || format!("{} is not declared as a change", self.call.action());
        self.permit.clone().ok_or_else(|| Error::internal(undeclared()))
    }

    /// Makes the change in one transaction.
    pub(crate) async fn commit<R: Send + 'static>(
        &self,
        change: impl FnOnce(&Tx<'_>, &Permit) -> Result<R, Error> + Send + 'static,
    ) -> Result<R, Error> {
        let permit = self.permit()?;
        self.call.trail.core.store.write(move |tx| change(tx, &permit)).await
    }
}

impl<'a, T> Authorized<'a, Option<T>> {
    /// Only now may the caller learn whether the thing exists.
    pub fn transpose(self) -> Option<Authorized<'a, T>> {
        let (allowed, target) = self.split();
        Some(allowed.on(target?))
    }
}

impl<T> Deref for Authorized<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.target
    }
}
