//! Listing CAs, and moving one between its states.

use keyward_base::clock;
use keyward_store::Tx;

use super::errors::invalid_state;
use super::{Authorities, Authority, OnCa, RevocationSettings};
use crate::Error;
use crate::ca::Status;
use crate::call::{Authorized, Call};

const DEFAULT_RESTORE_DAYS: i64 = 30;

impl Authorities {
    /// Those of the call's region. `after` is a time of creation, in milliseconds, and an id.
    pub async fn list(
        &self,
        allowed: Authorized<'_>,
        after: (i64, String),
        limit: u32,
    ) -> Result<Vec<Authority>, Error> {
        let (region, now) = (allowed.call().region.clone(), allowed.call().confirmed_time());
        Ok(self.core.store.read(move |tx| Authority::page(tx, &region, &after, limit, now)).await?)
    }

    pub async fn update(
        &self,
        authority: OnCa<'_>,
        disable: Option<bool>,
        changes: RevocationSettings,
    ) -> Result<(), Error> {
        let (changes, now) = (self.check_revocation(changes)?, authority.call().now);
        self.change(&authority, move |tx, mut authority| {
            authority.require_serving(now, "be updated")?;
            authority.disabled = disable.unwrap_or(authority.disabled);
            authority.revocation = authority.revocation.with(changes);
            super::import::check_can_sign_crls(&authority).map_err(Error::invalid)?;
            Ok(authority.save(tx, now)?)
        })
        .await?;
        self.publish_crl_now(&authority.id).await;
        Ok(())
    }

    /// The CA can be restored for `days`.
    pub async fn delete(&self, authority: OnCa<'_>, days: Option<i64>) -> Result<(), Error> {
        let (call, days) = (authority.call(), days.unwrap_or(DEFAULT_RESTORE_DAYS));
        call.trail.note("restore_days", days);
        let now = call.now;
        self.change(&authority, move |tx, mut authority| match authority.status(now) {
            Status::Active => Err(invalid_state(
                "The certificate authority must be disabled before it is deleted",
                Status::Active,
            )),
            // A repeat must not move the end of the window.
            Status::Deleted => Ok(()),
            Status::PendingCertificate | Status::Disabled | Status::Expired | Status::Failed => {
                // A clock that has fallen behind must not shorten the window.
                let start = now.max(authority.changed_at);
                authority.restorable_until = Some(clock::add(start, clock::days(days)));
                authority.save(tx, now)?;
                Ok(())
            }
        })
        .await
    }

    pub async fn restore(&self, authority: OnCa<'_>) -> Result<(), Error> {
        let now = authority.call().now;
        self.change(&authority, move |tx, mut authority| {
            if authority.restorable_until.take().is_none() {
                return Err(invalid_state(
                    "The certificate authority must be in the DELETED state to be restored",
                    authority.status(now),
                ));
            }
            Ok(authority.save(tx, now)?)
        })
        .await?;
        self.publish_crl_now(&authority.id).await;
        Ok(())
    }

    /// Removes the CAs whose restore window has ended.
    pub(crate) async fn purge(&self) -> Result<(), Error> {
        let (now, confirmed) = (self.core.clock.now(), self.core.confirmed_time());
        for authority in
            self.core.store.read(move |tx| Authority::past_restore_window(tx, confirmed)).await?
        {
            let call =
                Call::by_agent(&self.core, &authority.region, "keyward:PurgeCertificateAuthority");
            call.trail.note("key", authority.key.key.id);
            let purge = move |tx: &Tx<'_>, authority: Authority| match authority.is_gone(confirmed)
            {
                true => Ok(super::retention::discard(tx, &authority, now)?),
                false => Err(invalid_state(
                    "The certificate authority was restored at the last moment",
                    authority.status(now),
                )),
            };
            call.audited(&self.arn(&authority), |allowed| async move {
                self.change(&allowed.on(authority.into()), purge).await
            })
            .await?;
            self.crls.forget();
        }
        Ok(())
    }
}
