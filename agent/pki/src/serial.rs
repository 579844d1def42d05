//! The serial numbers of certificates that the agent issues.

use std::fmt;
use std::str::FromStr;

use x509_cert::serial_number::SerialNumber;

use super::Malformed;

/// Displayed as 32 lower-case hex digits, the form in certificate ARNs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Serial(u128);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SerialError {
    #[error("a serial number is written in hexadecimal, with or without colons")]
    NotHex,
    #[error("the serial number is longer than any that this agent issues")]
    TooLong,
}

impl Serial {
    /// Keeps 126 random bits. The top two are 01, so that DER always takes 16 bytes.
    pub fn from_random(bytes: [u8; 16]) -> Self {
        Self(u128::from_be_bytes(bytes) >> 2 | 1 << 126)
    }

    pub fn with_colons(self) -> String {
        self.0.to_be_bytes().map(|byte| format!("{byte:02x}")).join(":")
    }

    pub(super) fn to_x509(self) -> Result<SerialNumber, Malformed> {
        Ok(SerialNumber::new(&self.0.to_be_bytes())?)
    }
}

impl FromStr for Serial {
    type Err = SerialError;

    /// Takes any case, colons, a `0x` prefix, and leading zeros present or left out.
    fn from_str(text: &str) -> Result<Self, SerialError> {
        let digits = text.trim().to_ascii_lowercase().replace(':', "");
        let digits = digits.strip_prefix("0x").unwrap_or(&digits);
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(SerialError::NotHex);
        }
        u128::from_str_radix(digits, 16).map(Self).map_err(|_| SerialError::TooLong)
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_serial_is_sixteen_positive_bytes() {
        for random in [[0; 16], [0xff; 16]] {
            let encoded = Serial::from_random(random).to_x509().unwrap();
            assert!(matches!(encoded.as_bytes(), [0x40..=0x7f, rest @ ..] if rest.len() == 15));
        }
    }

    #[test]
    fn spellings_compare_as_numbers() {
        for text in ["0a:1b", "a1b", "0A1B", "00:0a:1b", "0x0a1b", " a1b\n"] {
            assert_eq!(text.parse(), Ok(Serial(0xa1b)));
        }
        for text in ["", ":", "+1", "0x", "xyz"] {
            assert_eq!(text.parse::<Serial>(), Err(SerialError::NotHex));
        }
    }
}
