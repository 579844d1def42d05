//! Which certificates are about to expire without a successor.

use jiff::Timestamp;
use keyward_base::clock;
use keyward_store::{Json, Row, StoreError, Tx};

use super::queries::search::index_key;

/// Clients renew with a third of the life left, so the last fifth means that renewal has failed.
const LAST_PART: i64 = 5;
const LONGEST_NOTICE_DAYS: i64 = 30;
/// Of one CA's certificates, those that end first.
const MOST_EXAMINED: u32 = 10_000;

/// Those that are neither revoked nor replaced.
pub fn count_expiring(
    tx: &Tx<'_>,
    authority_id: &str,
    now: Timestamp,
) -> Result<usize, StoreError> {
    let select = "SELECT * FROM (
            SELECT subject, alternative_names, not_before, not_after, issued_at, revoked_at, der
            FROM certificates WHERE authority_id = $1 AND not_after BETWEEN $2 AND $3
            ORDER BY not_after LIMIT $4) AS soonest
        WHERE revoked_at IS NULL AND (not_after - $2) * $5 <= not_after - not_before";
    let until = clock::add(now, clock::days(LONGEST_NOTICE_DAYS));
    let replaced =
        tx.all(select, &[&authority_id, &now, &until, &MOST_EXAMINED, &LAST_PART], |row| {
            is_replaced(tx, row)
        })?;
    Ok(replaced.iter().filter(|is_replaced| !**is_replaced).count())
}

/// Whether some CA here has since issued one for the same subject and names, which ends later
/// and is not revoked.
fn is_replaced(tx: &Tx<'_>, row: &Row<'_>) -> Result<bool, StoreError> {
    let Json::<Vec<String>>(names) = row.get("alternative_names")?;
    let name = match names.first().and_then(|name| name.split_once(':')) {
        Some((_, name)) => Some(name.to_owned()),
        None => common_name(row.get("der")?),
    };
    let Some(name) = name else { return Ok(false) };
    let select = "SELECT 1 FROM certificate_names n CROSS JOIN certificates c
        WHERE n.authority_id IN (SELECT id FROM authorities) AND n.name = $1 AND n.issued_at >= $2
        AND c.authority_id = n.authority_id AND c.serial = n.serial AND +c.not_after > $3
        AND c.revoked_at IS NULL AND c.subject = $4 AND c.alternative_names = $5 LIMIT 1";
    let (issued_at, not_after) = (row.get::<i64>("issued_at")?, row.get::<i64>("not_after")?);
    tx.exists(
        select,
        &[&index_key(&name), &issued_at, &not_after, &row.get::<String>("subject")?, &Json(names)],
    )
}

fn common_name(der: Vec<u8>) -> Option<String> {
    let certificate = keyward_pki::certificate::Certificate::from_der(der).ok()?;
    certificate.subject.values(const_oid::db::rfc4519::CN).next().map(str::to_owned)
}
