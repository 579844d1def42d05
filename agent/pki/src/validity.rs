//! Validity periods and their encoding.

use std::time::Duration;

use der::{DateTime, Decode};
use jiff::Timestamp;
use x509_cert::time::Time;

use super::Malformed;
use super::asn1::Element;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

impl Validity {
    pub(super) fn parse(element: Element<'_>) -> Result<Self, Malformed> {
        let [not_before, not_after] = element.fields("a validity period")?;
        Ok(Self { not_before: decode_time(not_before)?, not_after: decode_time(not_after)? })
    }

    pub(super) fn to_x509(self) -> Result<x509_cert::time::Validity, Malformed> {
        Ok(x509_cert::time::Validity::new(
            encode_time(self.not_before)?,
            encode_time(self.not_after)?,
        ))
    }
}

/// UTCTime until 2049 and GeneralizedTime from 2050 (RFC 5280, section 4.1.2.5).
pub(super) fn encode_time(time: Timestamp) -> Result<Time, Malformed> {
    let seconds =
        u64::try_from(time.as_second()).map_err(|_| Malformed(format!("{time} is before 1970")))?;
    Ok(DateTime::from_unix_duration(Duration::from_secs(seconds))?.into())
}

fn decode_time(element: Element<'_>) -> Result<Timestamp, Malformed> {
    let seconds = Time::from_der(element.encoded)?.to_unix_duration().as_secs();
    // RFC 5280's "no expiry", the last second of 9999, lies a day beyond `Timestamp`'s range.
    let time = i64::try_from(seconds).ok().and_then(|seconds| Timestamp::from_second(seconds).ok());
    Ok(time.unwrap_or(keyward_base::clock::whole_seconds(Timestamp::MAX)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_type_changes_in_2050() {
        let encode = |text: &str| encode_time(text.parse().unwrap()).unwrap();
        assert!(matches!(encode("2049-12-31T23:59:59Z"), Time::UtcTime(_)));
        assert!(matches!(encode("2050-01-01T00:00:00Z"), Time::GeneralTime(_)));
    }

    #[test]
    fn a_certificate_without_expiry_can_be_read() {
        let time = decode_time(Element::parse(b"\x18\x0f99991231235959Z").unwrap()).unwrap();
        assert!(time > "9999-01-01T00:00:00Z".parse().unwrap());
    }
}
