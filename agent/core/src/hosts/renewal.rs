//! A new certificate for a host that shows its current one: same key, same names.

use jiff::Timestamp;
use keyward_pki::certificate::Certificate;
use keyward_store::Tx;

use super::host::{resource, revoked};
use super::{Admitted, Enrolled, Host, Hosts};
use crate::ca::{self, Record};
use crate::call::{Call, Trail};
use crate::{Error, ErrorKind};

/// That have not expired. One transaction must be able to revoke them all.
const MAX_CERTIFICATES: i64 = 100;
const REJOIN: &str = "to join again, revoke the host, invite it anew, and use an empty directory";

/// One who has proved to hold the key of this certificate.
#[derive(Clone)]
pub struct Renewer(Certificate);

impl Hosts {
    /// The key of `certificate` must have signed the request.
    pub async fn authenticate_renewer(
        &self,
        certificate: Certificate,
        trail: &Trail,
    ) -> Result<Admitted<Renewer>, Error> {
        trail.note("renews", certificate.hex_serial());
        let (renewer, now) = (Renewer(certificate), self.core.clock.now());
        let reader = renewer.clone();
        let host = self.core.store.read(move |tx| reader.host(tx, now)).await?;
        self.admit(&host, "host", renewer)
    }

    pub async fn renew(&self, call: &Call, renewer: &Renewer) -> Result<Enrolled, Error> {
        let (reader, now, confirmed) = (renewer.clone(), call.now, call.confirmed_time());
        let host = self.core.store.read(move |tx| reader.host(tx, now)).await?;
        call.require(call.action(), &resource(call.account(), &host.name))?;
        // A host that cannot store what it gets would otherwise use up its certificates.
        let has_missed_one =
            host.membership.as_ref().is_some_and(|member| member.serial != renewer.0.hex_serial());
        if has_missed_one
            && let Some(newest) = self.newest_certificate(call, &host).await?
            && now.duration_since(newest.record.issued_at)
                < newest.record.validity.not_after.duration_since(now)
        {
            return self.enrolled(&host.id, newest).await;
        }
        let reader = renewer.clone();
        self.core.store.read(move |tx| reader.host_with_room(tx, now)).await?;
        let key = renewer.0.public_key.clone();
        let allowed =
            self.cas.authorize_order(call, &host.terms.ca_arn, &host.order(), key).await?;
        let renewer = renewer.clone();
        let note = move |tx: &Tx<'_>, record: &Record| {
            // A revocation that came meanwhile could not have seen this certificate.
            let mut host = renewer.host_with_room(tx, now)?;
            if let Some(member) = &mut host.membership {
                (member.serial, member.expires_at) =
                    (record.serial.to_string(), record.validity.not_after);
            }
            host.last_contact = Some(now);
            host.forget_expired_certificates(tx, confirmed)?;
            Ok(host.save(tx).and_then(|()| host.add_certificate(tx, record))?)
        };
        self.enrolled(&host.id, self.cas.issue_and(allowed, None, note).await?).await
    }
}

impl Renewer {
    fn host(&self, tx: &Tx<'_>, now: Timestamp) -> Result<Host, Error> {
        let unknown =
            || Error::denied(format!("the certificate is not a host's current one; {REJOIN}"));
        let (host, not_after) = Host::holding(tx, &self.0)?.ok_or_else(unknown)?;
        // Revoking the newest certificate must not be undone with an older one.
        let newest = host.membership.as_ref().map_or("", |member| &member.serial);
        let refusal = if host.revoked_at.is_some() {
            revoked()
        } else if now > not_after {
            Error::denied(format!("the certificate expired at {not_after}; {REJOIN}"))
        } else if ca::is_revoked(tx, &self.0.hex_serial())? || ca::is_revoked(tx, newest)? {
            Error::denied("the host's certificate has been revoked")
        } else {
            return Ok(host);
        };
        let cause = format!("host {}: {refusal}", host.name);
        Err(refusal.with_cause(cause))
    }

    fn host_with_room(&self, tx: &Tx<'_>, now: Timestamp) -> Result<Host, Error> {
        let host = self.host(tx, now)?;
        if host.count_certificates(tx, now)? >= MAX_CERTIFICATES {
            let message =
                format!("the host has {MAX_CERTIFICATES} certificates that have not expired");
            return Err(Error::new(ErrorKind::LimitExceeded, message));
        }
        Ok(host)
    }
}
