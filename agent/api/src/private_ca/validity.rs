//! Turns the API's ways of giving a lifetime into a validity period.

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, civil};
use keyward_base::clock;
use keyward_core::Error;
use keyward_core::ca::BACKDATING;
use keyward_pki::validity::Validity;

use super::wire;
use super::wire::ValidityType;

pub fn period(
    end: &wire::Validity,
    start: Option<&wire::Validity>,
    now: Timestamp,
) -> Result<Validity, Error> {
    let now = clock::whole_seconds(now);
    let not_before = match start {
        None => clock::add(now, -BACKDATING),
        Some(start) if start.r#type == ValidityType::Absolute => {
            instant("ValidityNotBefore", start, now)?
        }
        Some(_) => {
            return Err(Error::invalid("ValidityNotBefore: its Type must be ABSOLUTE"));
        }
    };
    let not_after = instant("Validity", end, now)?;
    if not_after <= now {
        return Err(Error::invalid(format!(
            "Validity: it ends at {not_after}, which is in the past"
        )));
    }
    Ok(Validity { not_before, not_after })
}

fn instant(member: &str, validity: &wire::Validity, now: Timestamp) -> Result<Timestamp, Error> {
    let value = validity.value.0;
    let after = |span: Result<Span, jiff::Error>| {
        Some(now.to_zoned_datetime(TimeZone::UTC).checked_add(span.ok()?).ok()?.timestamp())
    };
    let instant = match validity.r#type {
        ValidityType::Absolute => Timestamp::from_second(value).ok(),
        ValidityType::EndDate => end_date(value),
        ValidityType::Days => after(Span::new().try_days(value)),
        ValidityType::Months => after(Span::new().try_months(value)),
        ValidityType::Years => after(Span::new().try_years(value)),
    };
    instant.ok_or_else(|| {
        Error::invalid(format!(
            "{member}: {value} {} is not a valid time before 9999-12-30",
            validity.r#type
        ))
    })
}

/// `YYMMDDHHMMSS` or `YYYYMMDDHHMMSS`, as a number, so without its leading zeros.
fn end_date(value: i64) -> Option<Timestamp> {
    const YEAR: i64 = 10_000_000_000;
    let century = match value / YEAR {
        0..50 => 2000,
        50..100 => 1900,
        _ => 0,
    };
    let digits = Some((value + century * YEAR).to_string()).filter(|digits| digits.len() == 14)?;
    TimeZone::UTC.to_timestamp(civil::DateTime::strptime("%Y%m%d%H%M%S", digits).ok()?).ok()
}
