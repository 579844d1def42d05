//! A view of DER that keeps the bytes received.
//!
//! Typed decoding sorts sets, drops defaults and refuses rare string types and large OID arcs, so
//! input that is signed or copied is walked with these instead.

use std::fmt;
use std::str::FromStr;

use der::asn1::ObjectIdentifier;
use der::{Any, Decode, Length, Reader, SliceReader, Tag};
use num_bigint::BigUint;

use super::Malformed;

pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const UTC_TIME: u8 = 0x17;
pub const GENERALIZED_TIME: u8 = 0x18;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;

/// The tag byte of a constructed, context-specific element.
pub const fn context(number: u8) -> u8 {
    0xa0 | number
}

#[derive(Clone, Copy, Debug)]
pub struct Element<'a> {
    pub tag: u8,
    pub content: &'a [u8],
    /// Tag, length and content.
    pub encoded: &'a [u8],
}

impl<'a> Element<'a> {
    /// Reads exactly one element.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        match Self::split_first(bytes)? {
            (element, []) => Ok(element),
            _ => Err(Malformed::new("it has extra bytes after its end")),
        }
    }

    /// The elements inside this one, which must have the tag `tag`.
    pub fn children(self, tag: u8) -> Result<Vec<Self>, Malformed> {
        let (mut children, mut rest) = (Vec::new(), self.content_of(tag)?);
        while !rest.is_empty() {
            let (child, after) = Self::split_first(rest)?;
            children.push(child);
            rest = after;
        }
        Ok(children)
    }

    /// The fields of a SEQUENCE that must have exactly `N` of them.
    pub fn fields<const N: usize>(self, what: &str) -> Result<[Self; N], Malformed> {
        let fields = self.children(SEQUENCE)?.try_into();
        fields.map_err(|_| Malformed(format!("it does not have the structure of {what}")))
    }

    pub fn content_of(self, tag: u8) -> Result<&'a [u8], Malformed> {
        if self.tag != tag {
            return Err(Malformed(format!(
                "it has the ASN.1 tag {:#04x} where {tag:#04x} belongs",
                self.tag
            )));
        }
        Ok(self.content)
    }

    /// The content of a BIT STRING that holds whole bytes.
    pub fn bit_string(self) -> Result<&'a [u8], Malformed> {
        self.content_of(BIT_STRING)?
            .strip_prefix(&[0])
            .ok_or_else(|| Malformed::new("a key or signature ends in part of a byte"))
    }

    pub fn oid(self) -> Result<Oid, Malformed> {
        let content = self.content_of(OID)?;
        let complete = content.last().is_some_and(|last| last & 0x80 == 0);
        let padded = arcs(content).any(|arc| arc.starts_with(&[0x80]));
        if !complete || padded || content.len() > Oid::MAX_BYTES {
            return Err(Malformed::new("it holds an invalid object identifier"));
        }
        Ok(Oid(content.to_vec()))
    }

    pub fn split_first(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Malformed> {
        let mut reader = SliceReader::new(bytes)?;
        let tag = reader.read_byte()?;
        if tag & 0x1f == 0x1f {
            return Err(Malformed::new("it holds an ASN.1 tag that X.509 does not use"));
        }
        let length = Length::decode(&mut reader)?;
        let content = reader.read_slice(length)?;
        let (encoded, rest) = bytes.split_at(reader.position().try_into()?);
        Ok((Self { tag, content, encoded }, rest))
    }
}

/// An object identifier as its content bytes, with arcs of any size.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Oid(Vec<u8>);

impl Oid {
    const MAX_BYTES: usize = 256;

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn to_any(&self) -> der::Result<Any> {
        Any::new(Tag::ObjectIdentifier, self.0.clone())
    }
}

fn arcs(content: &[u8]) -> impl Iterator<Item = &[u8]> {
    content.split_inclusive(|byte| byte & 0x80 == 0)
}

impl From<ObjectIdentifier> for Oid {
    fn from(oid: ObjectIdentifier) -> Self {
        Self(oid.as_bytes().to_vec())
    }
}

impl PartialEq<ObjectIdentifier> for Oid {
    fn eq(&self, other: &ObjectIdentifier) -> bool {
        self.0 == other.as_bytes()
    }
}

impl FromStr for Oid {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let invalid = || Malformed(format!("{text:?} is not an object identifier"));
        if text.len() > Self::MAX_BYTES
            || !text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        {
            return Err(invalid());
        }
        let numbers: Vec<BigUint> =
            text.split('.').map(str::parse).collect::<Result<_, _>>().map_err(|_| invalid())?;
        let [first, second, rest @ ..] = numbers.as_slice() else { return Err(invalid()) };
        let two = BigUint::from(2u8);
        if *first > two || (*first < two && *second >= BigUint::from(40u8)) {
            return Err(invalid());
        }
        let mut content = Vec::new();
        for arc in [&(first * 40u8 + second)].into_iter().chain(rest) {
            let digits = arc.to_radix_be(128);
            content.extend(
                digits
                    .iter()
                    .enumerate()
                    .map(|(index, digit)| digit | if index + 1 < digits.len() { 0x80 } else { 0 }),
            );
        }
        Ok(Self(content))
    }
}

impl fmt::Display for Oid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, arc) in arcs(&self.0).enumerate() {
            let number =
                arc.iter().fold(BigUint::ZERO, |number, byte| (number << 7) + (byte & 0x7f));
            if index == 0 {
                let first = (&number / 40u8).min(BigUint::from(2u8));
                write!(f, "{first}.{}", number - &first * 40u8)?;
            } else {
                write!(f, ".{number}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn oids_of_any_size_round_trip() {
        for text in [
            "2.5.4.3",
            "1.2.840.113549.1.9.14",
            "0.9.0",
            "2.999.1",
            "2.25.329800735698586629295641978511506172918",
        ] {
            assert_eq!(text.parse::<Oid>().unwrap().to_string(), text);
        }
        assert_eq!(
            "1.2.840.113549.1.9.1".parse::<Oid>().unwrap(),
            const_oid::db::rfc3280::EMAIL_ADDRESS
        );
    }

    #[test]
    fn invalid_oids_are_refused() {
        for text in ["", "1", "3.1", "1.40", "1..2", "1.2.", "1.+2", "1.2_0"] {
            assert!(text.parse::<Oid>().is_err(), "{text}");
        }
        for der in [&[6, 0][..], &[6, 1, 0x81], &[6, 3, 0x2a, 0x80, 0x01]] {
            assert!(Element::parse(der).unwrap().oid().is_err());
        }
    }
}
