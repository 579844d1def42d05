//! Distinguished names, carried as the bytes in which they arrived.

use std::fmt;
use std::fmt::Write;

use const_oid::db::{rfc3280, rfc4519};
use der::asn1::{ObjectIdentifier, PrintableStringRef};
use der::{Any, Decode, Encode, Tag};
use keyward_base::text;

use super::asn1::{Element, Oid};
use super::{Malformed, asn1, syntax};

const UTF8: u8 = 0x0c;
const NUMERIC: u8 = 0x12;
const PRINTABLE: u8 = 0x13;
const TELETEX: u8 = 0x14;
const IA5: u8 = 0x16;
const VISIBLE: u8 = 0x1a;
const UNIVERSAL: u8 = 0x1c;
const BMP: u8 = 0x1e;
const STRINGS: [u8; 8] = [UTF8, NUMERIC, PRINTABLE, TELETEX, IA5, VISIBLE, UNIVERSAL, BMP];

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
        let name = Self::from_der(&parts.to_der()?)?;
        name.check_syntax().map(|()| name)
    }

    /// For a name that is to be signed.
    pub fn check_syntax(&self) -> Result<(), Malformed> {
        self.parts.iter().flatten().try_for_each(|attribute| {
            attribute.check_syntax().map_err(|fault| {
                let name =
                    attribute.short_name().map_or_else(|| attribute.oid.to_string(), str::to_owned);
                Malformed(format!("the attribute {name} of a name in it is malformed: {fault}"))
            })
        })
    }

    /// False if a value of a string type is not text, so that verifiers may compare it differently.
    pub fn is_readable(&self) -> bool {
        self.parts.iter().flatten().all(|attribute| {
            attribute.text.is_some()
                || !attribute.encoded_value.first().is_some_and(|tag| STRINGS.contains(tag))
        })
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

    fn short_name(&self) -> Option<&'static str> {
        SHORT_NAMES.iter().find(|(oid, _)| self.oid == *oid).map(|(_, name)| *name)
    }

    fn check_syntax(&self) -> Result<(), Malformed> {
        let value = Element::parse(&self.encoded_value)?;
        syntax::check_nested(value, 0)?;
        let is_address = self.oid == rfc3280::EMAIL_ADDRESS;
        let fault = match self.text.as_deref() {
            // Besides strings, these are the types that OpenSSL can load in a name.
            None if self.short_name().is_none()
                && !is_address
                && [asn1::BIT_STRING, asn1::SEQUENCE].contains(&value.tag) =>
            {
                return Ok(());
            }
            None => "it is not text",
            Some(_) if value.tag == VISIBLE => "it is a VisibleString, which names do not use",
            // X.520 has no empty values at all, but tools write others and verifiers accept them.
            Some("") if self.oid == rfc4519::CN => "it is empty",
            Some(text) if self.oid == rfc4519::C && text.len() != 2 => "it is not two letters",
            Some(text) if is_address && syntax::split_address(text).is_none() => {
                "it is not a valid e-mail address"
            }
            Some(_) => return Ok(()),
        };
        Err(Malformed::new(fault))
    }

    fn folded(&self) -> (Oid, Result<String, Vec<u8>>) {
        let text = self
            .text
            .as_ref()
            .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase());
        (self.oid.clone(), text.ok_or_else(|| self.encoded_value.clone()))
    }
}

pub(super) fn is_directory_string(value: Element<'_>) -> bool {
    [UTF8, PRINTABLE, TELETEX, UNIVERSAL, BMP].contains(&value.tag)
}

/// Whether a string holds only what its type allows. Any other element passes.
pub(super) fn check_string(value: Element<'_>) -> Result<(), &'static str> {
    // It would cut the name short in some verifiers.
    if string_value(value).is_some_and(|text| text.contains('\0')) {
        return Err("it holds a NUL character");
    }
    let all = |is_allowed: fn(&u8) -> bool| value.content.iter().all(is_allowed);
    let (is_valid, fault) = match value.tag {
        UTF8 => (string_value(value).is_some(), "its UTF8String is not UTF-8"),
        BMP => (
            string_value(value).is_some_and(|text| text.chars().all(|c| c.len_utf16() == 1)),
            "its BMPString is not UCS-2",
        ),
        UNIVERSAL => (string_value(value).is_some(), "its UniversalString is not UCS-4"),
        // X.680 has neither `*` nor `&`, but old tools write them and verifiers accept them.
        PRINTABLE => (
            all(|byte| byte.is_ascii_alphanumeric() || b" '()+,-./:=?*&".contains(byte)),
            "its PrintableString has a character that only a UTF8String can hold",
        ),
        NUMERIC => {
            (all(|byte| matches!(byte, b'0'..=b'9' | b' ')), "its NumericString is not digits")
        }
        IA5 | VISIBLE => (all(u8::is_ascii), "its string is of an ASCII type, and is not ASCII"),
        _ => return Ok(()),
    };
    is_valid.then_some(()).ok_or(fault)
}

fn string_value(value: Element<'_>) -> Option<String> {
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
        let (Some(short_name), Some(text)) = (self.short_name(), &self.text) else {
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
    fn a_value_must_be_what_its_type_says() {
        let check = |tag, content: &[u8]| {
            let value = [&[tag, content.len() as u8], content].concat();
            let pair = [Any::encode_from(&rfc4519::CN).unwrap(), Any::from_der(&value).unwrap()];
            let der = [Any::new(Tag::Set, pair.to_der().unwrap()).unwrap()].to_der().unwrap();
            Name::from_der(&der).unwrap().check_syntax().map_err(|fault| fault.0)
        };
        for (tag, content) in
            [(UTF8, "café".as_bytes()), (TELETEX, b"caf\xe9"), (PRINTABLE, b"*.a")]
        {
            assert_eq!(check(tag, content), Ok(()));
        }
        for (tag, content) in [
            (UTF8, &b"caf\xe9"[..]),
            (UTF8, b""),
            (UTF8, b"a\0b"),
            (PRINTABLE, b"a@b"),
            (IA5, b"\xe9"),
            (NUMERIC, b"a"),
            (BMP, b"\0a\0"),
            (BMP, b"\xd8\x3d\xde\x00"),
            (asn1::INTEGER, b"\x01"),
        ] {
            assert!(check(tag, content).unwrap_err().contains("attribute CN"), "{content:?}");
        }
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
