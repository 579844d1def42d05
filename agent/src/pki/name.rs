//! Distinguished names, carried as the bytes in which they arrived.

use std::fmt::{self, Write};

use const_oid::db::{rfc3280, rfc4519};
use der::asn1::{ObjectIdentifier, PrintableStringRef};
use der::{Any, Decode, Encode, Tag};

use super::Malformed;
use super::asn1::{self, Element, Oid};
use crate::text;

/// The attribute types that RFC 2253 writes by name.
const SHORT_NAMES: [(ObjectIdentifier, &str); 9] = [
    (rfc4519::CN, "CN"),
    (rfc4519::L, "L"),
    (rfc4519::ST, "ST"),
    (rfc4519::O, "O"),
    (rfc4519::OU, "OU"),
    (rfc4519::C, "C"),
    (rfc4519::STREET, "STREET"),
    (rfc4519::DC, "DC"),
    (rfc4519::UID, "UID"),
];

/// `==` compares encodings; [`Name::matches`] compares as path validation does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    der: Vec<u8>,
    parts: Vec<Vec<Attribute>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Attribute {
    oid: Oid,
    encoded_value: Vec<u8>,
    text: Option<String>,
}

impl Name {
    pub fn from_der(der: &[u8]) -> Result<Self, Malformed> {
        let mut parts = Vec::new();
        for part in Element::parse(der)?.children(asn1::SEQUENCE)? {
            let attributes = part.children(asn1::SET)?;
            if attributes.is_empty() {
                return Err(Malformed::new("a name in it has an empty part"));
            }
            parts.push(attributes.into_iter().map(Attribute::parse).collect::<Result<_, _>>()?);
        }
        Ok(Self { der: der.to_vec(), parts })
    }

    /// Builds a name with one attribute in each part, in the string type that RFC 5280 sets.
    pub fn build<'a>(
        attributes: impl IntoIterator<Item = (Oid, &'a str)>,
    ) -> Result<Self, Malformed> {
        let mut parts = Vec::new();
        for (oid, value) in attributes {
            let pair = [oid.to_any()?, Any::new(string_type(&oid, value)?, value.as_bytes())?];
            parts.push(Any::new(Tag::Set, pair.to_der()?)?);
        }
        Self::from_der(&parts.to_der()?)
    }

    pub fn as_der(&self) -> &[u8] {
        &self.der
    }

    pub fn to_any(&self) -> der::Result<Any> {
        Any::from_der(&self.der)
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn values(&self, oid: impl Into<Oid>) -> impl Iterator<Item = &str> {
        let oid = oid.into();
        self.parts
            .iter()
            .flatten()
            .filter(move |attribute| attribute.oid == oid)
            .filter_map(|attribute| attribute.text.as_deref())
    }

    /// As [`Name::values`], with one that is not text shown in hexadecimal.
    pub fn all_values(&self, oid: ObjectIdentifier) -> impl Iterator<Item = String> {
        let found = self.parts.iter().flatten().filter(move |attribute| attribute.oid == oid);
        found.map(|attribute| {
            attribute
                .text
                .clone()
                .unwrap_or_else(|| format!("#{}", hex::encode(&attribute.encoded_value)))
        })
    }

    /// Equal but for string types, case and spacing (RFC 5280, section 7.1).
    pub fn matches(&self, other: &Self) -> bool {
        self.parts.len() == other.parts.len() && self.is_within(other)
    }

    pub fn is_within(&self, base: &Self) -> bool {
        let folded = |part: &[Attribute]| {
            let mut attributes: Vec<_> = part.iter().map(Attribute::folded).collect();
            attributes.sort();
            attributes
        };
        self.parts.len() >= base.parts.len()
            && self
                .parts
                .iter()
                .zip(&base.parts)
                .all(|(ours, theirs)| folded(ours) == folded(theirs))
    }
}

fn string_type(oid: &Oid, value: &str) -> Result<Tag, Malformed> {
    let is_any_of = |oids: &[ObjectIdentifier]| oids.iter().any(|known| oid == known);
    let (tag, fits) = if is_any_of(&[rfc4519::C, rfc4519::SERIAL_NUMBER, rfc4519::DN_QUALIFIER]) {
        (Tag::PrintableString, PrintableStringRef::new(value).is_ok())
    } else if is_any_of(&[rfc4519::DC, rfc3280::EMAIL_ADDRESS]) {
        (Tag::Ia5String, value.is_ascii())
    } else {
        (Tag::Utf8String, true)
    };
    if !fits {
        return Err(Malformed(format!(
            "the attribute {oid} cannot hold {value:?}, because its type is {tag}"
        )));
    }
    Ok(tag)
}

impl Attribute {
    fn parse(element: Element<'_>) -> Result<Self, Malformed> {
        let [oid, value] = element.fields("a name")?;
        Ok(Self {
            oid: oid.oid()?,
            encoded_value: value.encoded.to_vec(),
            text: string_value(value),
        })
    }

    fn folded(&self) -> (Oid, Result<String, Vec<u8>>) {
        let text = self
            .text
            .as_ref()
            .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase());
        (self.oid.clone(), text.ok_or_else(|| self.encoded_value.clone()))
    }
}

fn string_value(value: Element<'_>) -> Option<String> {
    const UTF8: u8 = 0x0c;
    const NUMERIC: u8 = 0x12;
    const PRINTABLE: u8 = 0x13;
    const TELETEX: u8 = 0x14;
    const IA5: u8 = 0x16;
    const VISIBLE: u8 = 0x1a;
    const UNIVERSAL: u8 = 0x1c;
    const BMP: u8 = 0x1e;
    match value.tag {
        UTF8 => String::from_utf8(value.content.to_vec()).ok(),
        // Read as Latin-1, as OpenSSL reads them.
        NUMERIC | PRINTABLE | TELETEX | IA5 | VISIBLE => {
            Some(value.content.iter().copied().map(char::from).collect())
        }
        BMP => text::decode_utf16(value.content, u16::from_be_bytes),
        UNIVERSAL => text::decode_utf32(value.content, u32::from_be_bytes),
        _ => None,
    }
}

/// RFC 2253: the last part comes first.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = |attributes: &Vec<Attribute>| {
            attributes.iter().map(Attribute::to_string).collect::<Vec<_>>().join("+")
        };
        f.write_str(&self.parts.iter().rev().map(part).collect::<Vec<_>>().join(","))
    }
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short_name = SHORT_NAMES.iter().find(|(oid, _)| self.oid == *oid);
        let (Some((_, short_name)), Some(text)) = (short_name, &self.text) else {
            return write!(f, "{}=#{}", self.oid, hex::encode(&self.encoded_value));
        };
        write!(f, "{short_name}=")?;
        for (index, character) in text.char_indices() {
            match character {
                '"' | '+' | ',' | ';' | '<' | '>' | '\\' => write!(f, "\\{character}")?,
                '#' | ' ' if index == 0 => write!(f, "\\{character}")?,
                ' ' if index + 1 == text.len() => f.write_str("\\ ")?,
                '\0'..='\x1f' | '\x7f' => write!(f, "\\{:02x}", u32::from(character))?,
                _ => f.write_char(character)?,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(attributes: &[(ObjectIdentifier, &str)]) -> Name {
        Name::build(attributes.iter().map(|(oid, value)| (Oid::from(*oid), *value))).unwrap()
    }

    #[test]
    fn is_written_as_rfc_2253_with_escapes() {
        let name = name(&[(rfc4519::C, "DE"), (rfc4519::TITLE, "x"), (rfc4519::CN, "#a,b\n ")]);
        assert_eq!(name.to_string(), "CN=\\#a\\,b\\0a\\ ,2.5.4.12=#0c0178,C=DE");
    }

    #[test]
    fn matching_ignores_string_type_case_and_spacing() {
        let bmp = Name::from_der(b"\x30\x11\x31\x0f\x30\x0d\x06\x03\x55\x04\x03\x1e\x06\0a\0 \0b")
            .unwrap();
        assert!(bmp.matches(&name(&[(rfc4519::CN, " A  B")])));
        assert!(!bmp.matches(&name(&[(rfc4519::O, "a b")])));
        assert!(!name(&[(rfc4519::CN, "a b"), (rfc4519::O, "c")]).matches(&bmp));
    }
}
