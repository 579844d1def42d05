//! Keeps each CA's complete CRL and its partitions signed, current and published.

use std::collections::HashMap;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use jiff::Timestamp;
use keyward_base::sync::{KeyedLocks, WaitQueue};
use keyward_base::text::printable;
use keyward_base::{clock, files};
use keyward_pki::certificate::Certificate;
use keyward_pki::crl::CrlDraft;
use keyward_store::{StoreError, Tx};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::queries::crls::{Schedule, Signed};
use super::queries::{certificates, crls};
use super::revocation_settings::DEFAULT_CRL_DAYS;
use super::{Authorities, Authority, BACKDATING, FileAccess, OnCa};
use crate::ca::Status;
use crate::call::{Authorized, Call};
use crate::{Error, ErrorKind};

const LONGEST_REST: Duration = Duration::from_secs(3);
const FETCH_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Crls {
    pub changed: Arc<Notify>,
    /// One signature serves everyone who waits for it, so anonymous fetches cannot swamp the device.
    signing: KeyedLocks,
    fetches: WaitQueue<512>,
    /// Each CRL's latest form with its number, shared by the replies that carry it.
    latest: Mutex<HashMap<String, (i64, Bytes)>>,
    /// When a fetch last failed to get each CRL signed.
    failed_at: Mutex<HashMap<String, Instant>>,
    /// With the term of leadership that it was in.
    last_pass: Mutex<Option<(Timestamp, CancellationToken)>>,
}

impl Crls {
    pub(super) fn forget(&self) {
        self.latest.lock().clear();
        self.failed_at.lock().clear();
    }
}

impl Authorities {
    /// A CRL, with every revocation so far. While the device is away, the last one signed.
    pub async fn public_crl(&self, id: &str) -> Result<Option<Bytes>, Error> {
        let (now, wanted) = (self.core.clock.now(), id.to_owned());
        let found = self.core.store.read_for_public(move |tx| state(tx, &wanted)).await?;
        let Some((authority, schedule)) = found else { return Ok(None) };
        let signed = match current(&schedule, now) {
            _ if authority.status(now) == Status::Failed => schedule.latest,
            _ if authority.serving_chain(now).is_none() => None,
            Some(signed) => Some(signed),
            None => self
                .sign_for_fetch(id)
                .await
                .or_else(|error| schedule.latest.map(Some).ok_or(error))?,
        };
        match signed {
            Some(signed) => self.crl_bytes(id, signed.number).await.map(Some),
            None => Ok(None),
        }
    }

    /// Neither queues behind a slow device nor keeps asking one that fails.
    async fn sign_for_fetch(&self, id: &str) -> Result<Option<Signed>, Error> {
        let not_now = |cause| Error::unavailable("the CRL cannot be signed now", cause);
        let _signing = self
            .crls
            .fetches
            .wait(FETCH_PATIENCE, self.crls.signing.lock(id))
            .await
            .ok_or_else(|| not_now("the device is slow"))?;
        if self.crls.failed_at.lock().get(id).is_some_and(|time| time.elapsed() < FETCH_PATIENCE) {
            return Err(not_now("the last attempt failed"));
        }
        self.sign_if_stale(id).await.inspect_err(|_| {
            self.crls.failed_at.lock().insert(id.to_owned(), Instant::now());
        })
    }

    pub(crate) async fn renew_due_crls(&self) -> Result<(), Error> {
        let now = self.core.clock.now();
        // Plans that were made while the clock was ahead would be kept waiting. A new leader
        // fills its own buckets.
        let (last_pass, term) = (self.crls.last_pass.lock().clone(), self.core.leadership.term());
        if last_pass.is_none_or(|(time, term)| now < time || term.is_cancelled()) {
            self.core.store.write(crls::make_all_due).await?;
        }
        *self.crls.last_pass.lock() = Some((now, term.clone()));
        let (mut outcome, started) = (Ok(()), Instant::now());
        let due = self.core.store.read(move |tx| crls::due(tx, now)).await?;
        for id in due.into_iter().take_while(|_| !term.is_cancelled()) {
            outcome = outcome.and(self.publish_crl(&id).await);
        }
        // A stream of revocations must not keep a long list being rebuilt all the time.
        term.run_until_cancelled(tokio::time::sleep((started.elapsed() * 3).min(LONGEST_REST)))
            .await;
        outcome
    }

    /// After a change that has been committed. If this fails, the CRL stays due and is retried.
    pub(super) async fn publish_crl_now(&self, id: &str) {
        if let Err(error) = self.publish_crl(id).await {
            tracing::warn!(authority = id, "the CRL is delayed: {}", printable(error.reason()));
        }
    }

    async fn publish_crl(&self, id: &str) -> Result<(), Error> {
        let _signing = self.crls.signing.lock(id).await;
        let owned = id.to_owned();
        let Some(schedule) = self.core.store.read(move |tx| crls::schedule(tx, &owned)).await?
        else {
            return Ok(());
        };
        let signed = self.sign_if_stale(id).await?;
        // Only the leader writes to buckets, so that an older CRL never replaces a newer one there.
        if !self.core.leadership.is_leading() {
            return Ok(());
        }
        if let Some(signed) = signed {
            self.write_to_bucket(&schedule, self.crl_bytes(id, signed.number).await?).await?;
        }
        let due_at = signed.map(|signed| signed.renew_at);
        Ok(self
            .core
            .store
            .write(move |tx| crls::set_due(tx, &schedule.id, schedule.revision, due_at))
            .await?)
    }

    /// Call with the CRL's signing lock held. `None` if the CA is in no state to have a CRL.
    async fn sign_if_stale(&self, id: &str) -> Result<Option<Signed>, Error> {
        for _ in 0..2 {
            match self.try_signing(id).await {
                Err(error) if error.kind == ErrorKind::WriteConflict => {}
                outcome => return outcome,
            }
        }
        // The second agent to get in between began after this call did, so its CRL lacks nothing.
        Ok(self.crl_state(id).await?.and_then(|(_, schedule)| schedule.latest))
    }

    async fn try_signing(&self, id: &str) -> Result<Option<Signed>, Error> {
        let now = self.core.clock.now();
        let Some((authority, schedule)) = self.crl_state(id).await? else { return Ok(None) };
        let Some(chain) = authority.serving_chain(now) else { return Ok(None) };
        if let Some(signed) = current(&schedule, now) {
            return Ok(Some(signed));
        }
        let call = Call::by_agent(&self.core, &authority.region, "keyward:SignCrl");
        // The time, as on AWS, so that numbers keep rising after a backup is restored.
        let number =
            call.now.as_millisecond().max(schedule.latest.map_or(0, |latest| latest.number + 1));
        call.trail.note("crl_number", number);
        let (arn, issuer) = (self.arn(&authority), chain.certificate().clone());
        let sign = |allowed| {
            self.sign_crl(Authorized::on(allowed, authority.into()), issuer, schedule, number)
        };
        call.audited(&arn, sign).await.map(Some)
    }

    async fn sign_crl(
        &self,
        authority: OnCa<'_>,
        issuer: Certificate,
        schedule: Schedule,
        number: i64,
    ) -> Result<Signed, Error> {
        let call = authority.call();
        let lifetime = clock::days(schedule.settings.lifetime_days.unwrap_or(DEFAULT_CRL_DAYS));
        let signed = Signed {
            number,
            revision: schedule.revision,
            signed_at: call.now,
            renew_at: clock::add(call.now, lifetime / 2),
        };
        // An entry appears on one CRL that is dated after its certificate's end (RFC 5280, section 3.3).
        let expired_since = schedule.latest.map_or(Timestamp::UNIX_EPOCH, |latest| {
            clock::add(latest.signed_at.min(call.confirmed_time()), -BACKDATING)
        });
        let (id, algorithm) = (authority.id.clone(), authority.settings.identity.signing_algorithm);
        let (crl_id, partition) =
            (schedule.id.clone(), schedule.url.as_ref().map(|_| schedule.id.clone()));
        let replaces = schedule.latest.map(|latest| latest.number);
        let unsigned = self.core.store.read(move |tx| {
            let draft = CrlDraft {
                issuer: &issuer,
                algorithm,
                number: signed.number.unsigned_abs(),
                this_update: clock::add(signed.signed_at, -BACKDATING),
                next_update: clock::add(signed.signed_at, lifetime),
                scope: schedule.url.as_deref(),
                revoked: &certificates::revoked(tx, &id, partition.as_deref(), expired_since)?,
            };
            draft.encode().map_err(Error::internal)
        });
        let der = self
            .core
            .keys
            .device_of(&authority.key)?
            .sign_document(&authority.key.key, unsigned.await?)
            .await?;
        let save = move |tx: &Tx<'_>, _| Ok(crls::save(tx, &crl_id, replaces, &signed, &der)?);
        self.change(&authority, save).await?.then_some(signed).ok_or_else(Error::write_conflict)
    }

    async fn crl_state(&self, id: &str) -> Result<Option<(Authority, Schedule)>, StoreError> {
        let id = id.to_owned();
        self.core.store.read(move |tx| state(tx, &id)).await
    }

    /// The CRL with this number, or a later one.
    async fn crl_bytes(&self, id: &str, number: i64) -> Result<Bytes, Error> {
        if let Some((_, der)) =
            self.crls.latest.lock().get(id).filter(|(cached, _)| *cached >= number)
        {
            return Ok(der.clone());
        }
        let owned = id.to_owned();
        let (number, der) = self
            .core
            .store
            .read_for_public(move |tx| crls::der(tx, &owned))
            .await?
            .ok_or_else(|| Error::not_found("the CA has been removed"))?;
        let der = Bytes::from(der);
        self.crls.latest.lock().insert(id.to_owned(), (number, der.clone()));
        Ok(der)
    }

    async fn write_to_bucket(&self, schedule: &Schedule, der: Bytes) -> Result<(), Error> {
        let crl = &schedule.settings;
        let Some(bucket) = crl.bucket.clone() else {
            return Ok(());
        };
        let mode = if crl.access == Some(FileAccess::OwnerOnly) {
            files::PRIVATE_FILE
        } else {
            files::PUBLIC_FILE
        };
        let (buckets, key) = (
            self.buckets.clone(),
            format!(
                "{}{}.crl",
                crl.folder(schedule.url.as_ref().map(|_| &*schedule.authority_id)),
                schedule.id
            ),
        );
        let write = tokio::task::spawn_blocking(move || {
            let written = buckets
                .create(&bucket, &key, mode)
                .and_then(|mut file| file.write_all(&der).and_then(|()| file.commit()));
            written.map_err(|cause| {
                Error::internal(format!("cannot write {key} in bucket {bucket}: {cause}"))
            })
        });
        write.await.map_err(Error::internal)?
    }
}

fn state(tx: &Tx<'_>, id: &str) -> Result<Option<(Authority, Schedule)>, StoreError> {
    let Some(schedule) = crls::schedule(tx, id)? else { return Ok(None) };
    Ok(Authority::find(tx, &schedule.authority_id)?.zip(Some(schedule)))
}

/// The latest CRL, unless it lacks a change, is half spent, or dates from a clock that was ahead.
fn current(schedule: &Schedule, now: Timestamp) -> Option<Signed> {
    schedule.latest.filter(|latest| {
        latest.revision == schedule.revision
            && (clock::add(latest.signed_at, -BACKDATING)..latest.renew_at).contains(&now)
    })
}
