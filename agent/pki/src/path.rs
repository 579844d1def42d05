//! Path validation (RFC 5280, section 6) for a certificate that a client presents.
//!
//! `rustls-webpki` does not serve here: it refuses every path whose CA constrains directory names
//! or URIs, and those are the names that identify workloads.

use const_oid::db::rfc4519;
use jiff::Timestamp;
use x509_cert::ext::pkix::{KeyUsage, KeyUsages};

use super::certificate::Certificate;
use super::chain::{blame, check_critical, check_names};
use super::policies::Target;
use super::{Malformed, policies};

/// Strangers choose the pool, so the signatures checked for one request are limited.
const MAX_SIGNATURE_CHECKS: usize = 32;
const MAX_COMMON_NAME_CHARS: usize = 256;

struct Search<'a> {
    pool: &'a [Certificate],
    anchors: &'a [Certificate],
    now: Timestamp,
    checks_left: usize,
    /// Why the latest candidate was dropped.
    fault: Option<String>,
}

/// Returns the path, `leaf` first and its anchor last. The pool may be in any order.
pub fn validate<'a>(
    leaf: &'a Certificate,
    pool: &'a [Certificate],
    anchors: &'a [Certificate],
    now: Timestamp,
) -> Result<Vec<&'a Certificate>, Malformed> {
    let mut search = Search { pool, anchors, now, checks_left: MAX_SIGNATURE_CHECKS, fault: None };
    search.extend(vec![leaf]).ok_or_else(|| {
        Malformed(search.fault.unwrap_or_else(|| {
            format!("no path leads from its issuer, \"{}\", to the trust anchor", leaf.issuer)
        }))
    })
}

/// What Roles Anywhere demands of a client's own certificate.
pub fn check_end_entity(leaf: &Certificate) -> Result<(), Malformed> {
    let fault = if leaf.basic_constraints()?.is_some_and(|constraints| constraints.ca) {
        "it is a CA's"
    } else if !leaf.extensions.decode::<KeyUsage>()?.is_some_and(|usage| usage.digital_signature())
    {
        "its key usage lacks digitalSignature"
    } else if leaf.subject.is_empty() {
        "it has no subject"
    } else if leaf
        .subject
        .values(rfc4519::CN)
        .any(|name| name.chars().count() > MAX_COMMON_NAME_CHARS)
    {
        "its common name is too long"
    } else {
        return Ok(());
    };
    Err(Malformed::new(fault))
}

pub fn check_issuer(certificate: &Certificate) -> Result<(), Malformed> {
    if !certificate.basic_constraints()?.is_some_and(|constraints| constraints.ca) {
        return Err(Malformed::new("its basic constraints do not make it a CA"));
    }
    if !certificate.allows(KeyUsages::KeyCertSign)? {
        return Err(Malformed::new("its key usage lacks keyCertSign"));
    }
    Ok(())
}

impl<'a> Search<'a> {
    fn extend(&mut self, path: Vec<&'a Certificate>) -> Option<Vec<&'a Certificate>> {
        let last = *path.last()?;
        let anchors = self.anchors.iter().map(|anchor| (anchor, true));
        for (issuer, is_anchor) in anchors.chain(self.pool.iter().map(|other| (other, false))) {
            if !last.issuer.matches(&issuer.subject)
                || path.iter().any(|used| used.as_der() == issuer.as_der())
            {
                continue;
            }
            self.checks_left = self.checks_left.checked_sub(1)?;
            let longer = [&path[..], &[issuer]].concat();
            let found = match last.is_signed_by(&issuer.public_key) {
                Ok(true) if is_anchor => check_path(&longer, self.now).map(|()| Some(longer)),
                Ok(true) => Ok(self.extend(longer)),
                // A bad path says more than a namesake with another key does.
                Ok(false) if self.fault.is_some() => Ok(None),
                Ok(false) => Err(blame(
                    last,
                    Malformed(format!("it was not signed by the key of \"{}\"", issuer.subject)),
                )),
                Err(fault) => Err(blame(last, fault)),
            };
            match found {
                Ok(None) => {}
                Ok(path) => return path,
                Err(fault) => self.fault = Some(fault),
            }
        }
        None
    }
}

/// The signatures hold already. The anchor's own limits count too.
fn check_path(path: &[&Certificate], now: Timestamp) -> Result<(), String> {
    (0..path.len()).try_for_each(|depth| {
        check_member(path, depth, now).map_err(|fault| blame(path[depth], fault))
    })?;
    policies::check(path, Target::Leaf)
}

fn check_member(path: &[&Certificate], depth: usize, now: Timestamp) -> Result<(), Malformed> {
    let (certificate, is_ca) = (path[depth], depth > 0);
    if now < certificate.validity.not_before {
        return Err(Malformed(format!(
            "it is not valid before {}",
            certificate.validity.not_before
        )));
    }
    if now > certificate.validity.not_after {
        return Err(Malformed(format!("it expired at {}", certificate.validity.not_after)));
    }
    check_critical(certificate)?;
    if is_ca {
        check_issuer(certificate)?;
        let cas_below = path[1..depth].iter().filter(|below| !below.is_self_issued()).count();
        let limit = certificate
            .basic_constraints()?
            .and_then(|constraints| constraints.path_len_constraint);
        if limit.is_some_and(|limit| cas_below > usize::from(limit)) {
            return Err(Malformed::new("its path length does not allow the CAs below it"));
        }
    }
    if is_ca && certificate.is_self_issued() {
        return Ok(());
    }
    check_names(
        path[depth + 1..].iter().copied(),
        &certificate.subject,
        &certificate.extensions.alternative_names()?,
        is_ca,
    )
}
