//! The OCSP responder. Every answer reads the status afresh; only signatures are cached.

use std::time::{Duration, Instant};

use bytes::Bytes;
use const_oid::db::rfc5280;
use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use keyward_base::rate_limit::RateLimit;
use keyward_base::sync::WaitQueue;
use keyward_pki::certificate::Certificate;
use keyward_pki::crl::Revocation;
use keyward_pki::extension::Extension;
use keyward_pki::ocsp;
use keyward_pki::ocsp::{CertId, Refusal, Request, ResponseDraft};
use keyward_store::{StoreError, Tx};
use parking_lot::Mutex;

use super::ocsp_cache::{Answer, Answers, BACKDATING, REUSE};
use super::queries::certificates;
use super::{Authorities, Authority};
use crate::Error;

const LIFETIME: SignedDuration = SignedDuration::from_mins(60);
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Responder {
    cache: Mutex<Answers>,
    /// Anonymous callers together never have more than one call in a device.
    signing: tokio::sync::Mutex<()>,
    waiting: WaitQueue<512>,
    /// Apart, so that a flood of nonces cannot use up what first answers need.
    for_unique: Budget,
    for_reusable: Budget,
}

/// A limit on the number of signatures, and on their share of the device's time.
struct Budget {
    signatures: RateLimit,
    one_part_in: u32,
}

impl Default for Responder {
    fn default() -> Self {
        let budget = |interval_ms, burst, one_part_in| Budget {
            signatures: RateLimit::new(burst, Duration::from_millis(interval_ms)),
            one_part_in,
        };
        Self {
            cache: Mutex::default(),
            signing: Default::default(),
            waiting: WaitQueue::default(),
            for_unique: budget(50, 200, 10),
            for_reusable: budget(10, 1000, 2),
        }
    }
}

impl Responder {
    async fn turn(&self) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        self.waiting.wait(PATIENCE, self.signing.lock()).await
    }
}

impl Budget {
    fn has_room(&self) -> bool {
        self.signatures.has_room(Instant::now())
    }

    /// Call with the responder's turn held. A failure counts too.
    async fn spend(&self, sign: impl Future<Output = Result<Bytes, Error>>) -> Option<Bytes> {
        let started = Instant::now();
        if !self.signatures.has_room(started) {
            return None;
        }
        let signed = sign.await;
        self.signatures.charge(started.elapsed() * self.one_part_in, started);
        signed.ok()
    }
}

struct Statuses {
    authority: Authority,
    answers: Vec<(CertId, Option<Revocation>)>,
}

impl Authorities {
    /// Under load or without its device, it answers without the nonce, as RFC 5019 allows.
    pub async fn answer_ocsp(&self, request: Request) -> Result<Bytes, Refusal> {
        let (Request { questions, nonce }, now) = (request, self.core.clock.now());
        let found = self.core.store.read_for_public(move |tx| statuses(tx, questions, now)).await;
        let statuses = found.map_err(|_| Refusal::TryLater)?.ok_or(Refusal::Unauthorized)?;
        let is_unique = nonce.is_some() || statuses.answers.len() > 1;
        if is_unique
            && self.ocsp.for_unique.has_room()
            && let Some(_turn) = self.ocsp.turn().await
            && let Some(der) =
                self.ocsp.for_unique.spend(self.sign_ocsp(&statuses, nonce.as_ref(), now)).await
        {
            return Ok(der);
        }
        let [(id, revocation)] = &statuses.answers[..] else { return Err(Refusal::TryLater) };
        let is_revoked = revocation.is_some();
        let cached = |max_age| self.ocsp.cache.lock().get(&id.der, is_revoked, max_age, now);
        let sign = async {
            let _turn = self.ocsp.turn().await?;
            if let Some(der) = cached(REUSE) {
                return Some(der);
            }
            if !self.ocsp.cache.lock().make_room(&id.der, now) {
                return self.ocsp.for_unique.spend(self.sign_ocsp(&statuses, None, now)).await;
            }
            let der = self.ocsp.for_reusable.spend(self.sign_ocsp(&statuses, None, now)).await?;
            self.ocsp
                .cache
                .lock()
                .offer(&id.der, Answer { is_revoked, produced_at: now, der: der.clone() });
            Some(der)
        };
        match cached(REUSE) {
            Some(der) => Ok(der),
            None => sign.await.or_else(|| cached(LIFETIME)).ok_or(Refusal::TryLater),
        }
    }

    async fn sign_ocsp(
        &self,
        Statuses { authority, answers }: &Statuses,
        nonce: Option<&Extension>,
        now: Timestamp,
    ) -> Result<Bytes, Error> {
        let draft = ResponseDraft {
            issuer: authority.require_serving(now, "answer")?.certificate(),
            algorithm: authority.settings.identity.signing_algorithm,
            answers,
            nonce,
            produced_at: now,
            this_update: clock::add(now, -BACKDATING),
            next_update: clock::add(now, LIFETIME),
        };
        let signed = self
            .core
            .keys
            .device_of(&authority.key)?
            .sign_document(&authority.key.key, draft.encode().map_err(Error::internal)?)
            .await?;
        Ok(ocsp::successful(&signed).map_err(Error::internal)?.into())
    }
}

/// `None` unless one CA has issued them all, and answers for them.
fn statuses(
    tx: &Tx<'_>,
    questions: Vec<CertId>,
    now: Timestamp,
) -> Result<Option<Statuses>, StoreError> {
    let Some(serial) = questions.first().and_then(|first| first.serial) else { return Ok(None) };
    let Some(authority) = Authority::find(
        tx,
        &certificates::issuer_id(tx, &serial.to_string())?.unwrap_or_default(),
    )?
    else {
        return Ok(None);
    };
    let mut answers = Vec::new();
    for id in questions {
        let serial = id.serial.filter(|_| {
            authority.serving_chain(now).is_some_and(|chain| id.names(chain.certificate()))
        });
        // Certificates that name the responder are answered for even after it is turned off.
        let names_it = |der: &[u8]| {
            Certificate::from_der(der.to_vec()).is_ok_and(|certificate| {
                certificate.extensions.find(rfc5280::ID_PE_AUTHORITY_INFO_ACCESS).is_some()
            })
        };
        match serial
            .map(|serial| certificates::find(tx, &authority.id, serial))
            .transpose()?
            .flatten()
        {
            Some(record) if authority.ocsp().is_some() || names_it(&record.der) => {
                answers.push((id, record.revocation))
            }
            _ => return Ok(None),
        }
    }
    Ok(Some(Statuses { authority, answers }))
}
