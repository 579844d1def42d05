//! Finding certificates. Each kind of filter walks an index of its own, which also sets the order.

use jiff::Timestamp;
use keyward_pki::serial::Serial;
use keyward_store::{Param, StoreError, Tx};

use super::certificates::{Recorded, read};
use crate::ca::CertificateStatus;

/// A place in the order: a time or a name, whichever the filter uses, the time of issue, and the serial.
pub type Position = (i64, String, i64, String);

pub struct Filter {
    /// With this, the others do not count.
    pub serial: Option<Serial>,
    /// A common or alternative name. A leading `*` stands for any start.
    pub name: Option<String>,
    pub status: Option<CertificateStatus>,
    pub expires_before: Option<Timestamp>,
    pub now: Timestamp,
}

macro_rules! select {
    ($place:literal, $source:literal, $rest:expr) => {
        concat!(
            "SELECT c.*, ",
            $place,
            " FROM ",
            $source,
            " WHERE c.authority_id = $1 AND +c.not_after BETWEEN $2 AND $3
             AND c.not_before BETWEEN $4 AND $5
              AND coalesce(c.revoked_at, -1) BETWEEN $6 AND $7 AND ",
            $rest,
            " LIMIT $8"
        )
    };
}

macro_rules! by_name {
    ($also:literal) => {
        select!(
            "0 AS time, n.name",
            "certificate_names n CROSS JOIN certificates c",
            concat!(
                $also,
                " AND n.authority_id = $1 AND c.serial = n.serial
                 AND (n.name, n.issued_at, n.serial) > ($10, $13, $11)
                 AND n.name <= $12 ORDER BY n.name, n.issued_at, n.serial"
            )
        )
    };
}

/// Backwards, so that the names under one domain lie together. Cut to what PostgreSQL can index.
pub fn index_key(name: &str) -> String {
    name.to_lowercase().chars().rev().take(512).collect()
}

pub fn page(
    tx: &Tx<'_>,
    authority_id: &str,
    filter: &Filter,
    after: &Position,
    limit: u32,
) -> Result<Vec<(Recorded, Position)>, StoreError> {
    let (now, any) = (filter.now.as_millisecond(), (i64::MIN, i64::MAX));
    let (mut ends, starts, revoked) = match filter.status {
        None => (any, any, any),
        Some(CertificateStatus::Revoked) => (any, any, (0, i64::MAX)),
        Some(CertificateStatus::Expired) => ((i64::MIN, now - 1), any, (-1, -1)),
        Some(CertificateStatus::Valid) => ((now, i64::MAX), (i64::MIN, now), (-1, -1)),
        Some(CertificateStatus::NotYetValid) => (any, (now + 1, i64::MAX), (-1, -1)),
    };
    if let Some(before) = filter.expires_before {
        ends = (ends.0.max(now), ends.1.min(before.as_millisecond()));
    }
    let (first_name, last_name) =
        match filter.name.as_deref().map(|name| (name.strip_prefix('*'), name)) {
            Some((Some(end), _)) => (index_key(end), format!("{}{}", index_key(end), char::MAX)),
            exact => exact.map(|(_, name)| (index_key(name), index_key(name))).unwrap_or_default(),
        };
    let is_wildcard = filter.name.as_ref().is_some_and(|name| name.starts_with('*'));
    let sql = match filter.status {
        // A wildcard may match nearly all, so the other filter's index weeds out before any row is read.
        Some(CertificateStatus::Revoked) if is_wildcard => by_name!(
            "n.serial || '' IN (SELECT serial FROM certificates WHERE authority_id = $1 AND \
             revoked_at IS NOT NULL)"
        ),
        Some(CertificateStatus::NotYetValid) if is_wildcard => by_name!(
            "n.serial || '' IN (SELECT serial FROM certificates WHERE authority_id = $1 AND \
             not_before > issued_at)"
        ),
        _ if is_wildcard && filter.expires_before.is_some() => by_name!(
            "n.serial || '' IN (SELECT serial FROM certificates WHERE authority_id = $1 AND \
             not_after BETWEEN $2 AND $3)"
        ),
        _ if filter.name.is_some() => by_name!("TRUE"),
        Some(CertificateStatus::Revoked) => select!(
            "not_after AS time, '' AS name",
            "certificates c",
            "revoked_at IS NOT NULL AND (not_after, serial) > ($9, $11) ORDER BY not_after, serial"
        ),
        Some(CertificateStatus::NotYetValid) => select!(
            "not_before AS time, '' AS name",
            "certificates c",
            "not_before > issued_at AND (not_before, serial) > ($9, $11) ORDER BY not_before, \
             serial"
        ),
        None if filter.expires_before.is_none() => select!(
            "issued_at AS time, '' AS name",
            "certificates c",
            "(issued_at, serial) > ($9, $11) ORDER BY issued_at, serial"
        ),
        _ => select!(
            "not_after AS time, '' AS name",
            "certificates c",
            "(not_after, issued_at, serial) > ($9, $13, $11) AND not_after <= $3
             ORDER BY not_after, issued_at, serial"
        ),
    };
    let is_by_start = filter.status == Some(CertificateStatus::NotYetValid);
    let (time, name) =
        (after.0.max(if is_by_start { starts.0 } else { ends.0 }), after.1.clone().max(first_name));
    let params: [&dyn Param; 13] = [
        &authority_id,
        &ends.0,
        &ends.1,
        &starts.0,
        &starts.1,
        &revoked.0,
        &revoked.1,
        &limit,
        &time,
        &name,
        &after.3,
        &last_name,
        &after.2,
    ];
    tx.all(sql, &params, |row| {
        let position =
            (row.get("time")?, row.get("name")?, row.get("issued_at")?, row.get("serial")?);
        Ok((read(row)?, position))
    })
}
