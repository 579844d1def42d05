//! The names in alternative-name, access and constraint extensions.

use std::fmt;
use std::net::IpAddr;

use der::asn1::Ia5StringRef;
use der::{Any, Decode, Encode, Tag, TagNumber};

use super::asn1::{Element, Oid};
use super::name::Name;
use super::{Malformed, asn1};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GeneralName {
    Email(String),
    Dns(String),
    Directory(Name),
    Uri(String),
    /// An address; in a name constraint, an address and its mask.
    Ip(Vec<u8>),
    /// An otherName, x400Address, ediPartyName or registeredID, carried without interpretation.
    Opaque(Any),
}

impl GeneralName {
    /// Reads the value of an alternative-name extension.
    pub fn parse_list(der: &[u8]) -> Result<Vec<Self>, Malformed> {
        let names: Vec<_> = Element::parse(der)?
            .children(asn1::SEQUENCE)?
            .into_iter()
            .map(Self::parse)
            .collect::<Result<_, _>>()?;
        if names
            .iter()
            .any(|name| matches!(name, Self::Ip(address) if ip_address(address).is_none()))
        {
            return Err(Malformed::new("an IP address in it is neither 4 nor 16 bytes long"));
        }
        Ok(names)
    }

    pub fn parse(element: Element<'_>) -> Result<Self, Malformed> {
        let ascii = || match Ia5StringRef::new(element.content) {
            // A NUL would cut the name short in some verifiers.
            Ok(_) if element.content.iter().any(u8::is_ascii_control) => Err(Malformed::new(
                "a DNS name, e-mail address or URI in it holds a control character",
            )),
            Ok(text) => Ok(text.to_string()),
            Err(_) => Err(Malformed::new(
                "a DNS name, e-mail address or URI in it is not ASCII; use its xn-- or \
                 percent-encoded form",
            )),
        };
        Ok(match element.tag {
            0x81 => Self::Email(ascii()?),
            0x82 => Self::Dns(ascii()?),
            0xa4 => Self::Directory(Name::from_der(element.content)?),
            0x86 => Self::Uri(ascii()?),
            0x87 => Self::Ip(element.content.to_vec()),
            0xa0 | 0xa3 | 0xa5 | 0x88 => Self::Opaque(Any::from_der(element.encoded)?),
            tag => {
                return Err(Malformed(format!("it holds a name of the unknown kind {tag:#04x}")));
            }
        })
    }

    pub fn ip(address: IpAddr) -> Self {
        Self::Ip(match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        })
    }

    pub fn other_name(kind: &Oid, value: &str) -> der::Result<Self> {
        let content = [kind.to_any()?.to_der()?, tagged_text(0, value)?].concat();
        tagged(0, true, content).map(Self::Opaque)
    }

    pub fn edi_party(assigner: Option<&str>, party: &str) -> der::Result<Self> {
        let assigner = assigner.map(|assigner| tagged_text(0, assigner)).transpose()?;
        tagged(5, true, [assigner.unwrap_or_default(), tagged_text(1, party)?].concat())
            .map(Self::Opaque)
    }

    pub fn registered_id(oid: &Oid) -> der::Result<Self> {
        tagged(8, false, oid.as_bytes()).map(Self::Opaque)
    }

    pub fn to_any(&self) -> der::Result<Any> {
        let ascii = |number, text: &str| tagged(number, false, Ia5StringRef::new(text)?.as_bytes());
        match self {
            Self::Email(text) => ascii(1, text),
            Self::Dns(text) => ascii(2, text),
            Self::Directory(name) => tagged(4, true, name.as_der()),
            Self::Uri(text) => ascii(6, text),
            Self::Ip(address) => tagged(7, false, address.as_slice()),
            Self::Opaque(any) => Ok(any.clone()),
        }
    }
}

pub(super) fn tagged(
    number: u32,
    constructed: bool,
    content: impl Into<Box<[u8]>>,
) -> der::Result<Any> {
    Any::new(Tag::ContextSpecific { constructed, number: TagNumber(number) }, content)
}

fn tagged_text(number: u32, text: &str) -> der::Result<Vec<u8>> {
    tagged(number, true, Any::new(Tag::Utf8String, text.as_bytes())?.to_der()?)?.to_der()
}

fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

impl fmt::Display for GeneralName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Email(text) => write!(f, "email:{text}"),
            Self::Dns(text) => write!(f, "DNS:{text}"),
            Self::Directory(name) => write!(f, "dirName:{name}"),
            Self::Uri(text) => write!(f, "URI:{text}"),
            Self::Ip(bytes) => write!(
                f,
                "IP:{}",
                ip_address(bytes).map_or_else(|| hex::encode(bytes), |address| address.to_string())
            ),
            Self::Opaque(any) => write!(f, "other:{}", hex::encode(any.value())),
        }
    }
}
