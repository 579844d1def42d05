//! The syntax of names (RFC 5280, section 4.2.1.6). Nothing is signed, and nothing is judged to be
//! within a name constraint, that verifiers would refuse or read in different ways.

use std::net::Ipv6Addr;

use const_oid::db::rfc5280;
use der::Encode;
use keyward_base::text::shortened;

use super::asn1::Element;
use super::extension::Extension;
use super::general_name::GeneralName;
use super::{Malformed, asn1, name};

const MAX_HOST_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

impl GeneralName {
    pub fn check_syntax(&self) -> Result<(), Malformed> {
        let (kind, text, is_valid) = match self {
            Self::Dns(text) => ("DNS name", text, is_dns_name(text)),
            Self::Email(text) => ("e-mail address", text, split_address(text).is_some()),
            Self::Uri(text) => ("URI", text, is_uri(text)),
            Self::Directory(name) if name.is_empty() => {
                return Err(Malformed::new("a directory name in it is empty"));
            }
            Self::Directory(name) => return name.check_syntax(),
            Self::Ip(_) => return Ok(()),
            Self::Opaque(any) => return check_opaque(Element::parse(&any.to_der()?)?),
        };
        if !is_valid {
            return Err(Malformed(format!("{:?} is not a valid {kind}", shortened(text, 300))));
        }
        Ok(())
    }
}

/// Checks the names in an extension, if it is of a kind that has any.
pub fn check_extension(extension: &Extension) -> Result<(), Malformed> {
    let items = || Element::parse(&extension.value)?.children(asn1::SEQUENCE);
    let check = |name| GeneralName::parse(name)?.check_syntax();
    let is = |oid| extension.oid == oid;
    if is(rfc5280::ID_CE_SUBJECT_ALT_NAME) || is(rfc5280::ID_CE_ISSUER_ALT_NAME) {
        GeneralName::parse_list(&extension.value)?.iter().try_for_each(GeneralName::check_syntax)
    } else if is(rfc5280::ID_PE_AUTHORITY_INFO_ACCESS) || is(rfc5280::ID_PE_SUBJECT_INFO_ACCESS) {
        items()?.into_iter().try_for_each(|access| {
            let [method, location] = access.fields("an access description")?;
            method.oid().and_then(|_| check(location))
        })
    } else if is(rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS) || is(rfc5280::ID_CE_FRESHEST_CRL) {
        items()?
            .into_iter()
            .try_for_each(|point| names_of_point(point)?.into_iter().try_for_each(check))
    } else if is(rfc5280::ID_CE_NAME_CONSTRAINTS) {
        items()?.into_iter().try_for_each(|subtrees| {
            subtrees.children(subtrees.tag)?.into_iter().try_for_each(check_subtree)
        })
    } else {
        Ok(())
    }
}

/// The mailbox and the host. A quoted mailbox may not hold an `@`, where verifiers would split it.
pub fn split_address(address: &str) -> Option<(&str, &str)> {
    let (mailbox, host) = address.split_once('@')?;
    let is_atom = |atom: &str| {
        !atom.is_empty()
            && atom
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-/=?^_`{|}~".contains(&byte))
    };
    let is_quoted =
        mailbox.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).is_some_and(|inside| {
            !inside.is_empty()
                && inside
                    .bytes()
                    .all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(&byte))
        });
    ((is_quoted || mailbox.split('.').all(is_atom)) && is_host_name(host))
        .then_some((mailbox, host))
}

/// Underscores are outside the RFC, but services use them and verifiers accept them.
fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=MAX_LABEL_BYTES).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    text.len() <= MAX_HOST_BYTES && text.split('.').all(is_label)
}

/// A wildcard may stand only in the first label of several.
fn is_dns_name(text: &str) -> bool {
    match text.split_once('.') {
        Some((first, rest)) => is_host_name(&format!("{}.{rest}", first.replacen('*', "a", 1))),
        None => is_host_name(text),
    }
}

/// An absolute URI (RFC 3986).
pub fn is_uri(text: &str) -> bool {
    let Some((scheme, rest)) = text.split_once(':') else { return false };
    let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
    let is_escape = |after: &str| {
        after.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    let authority = rest.strip_prefix("//").and_then(|rest| rest.split(['/', '?', '#']).next());
    // As Active Directory's `ldap:///…`.
    let has_only_path = authority == Some("") && rest.len() > "//".len();
    let after_authority = authority.map_or(rest, |authority| &rest["//".len() + authority.len()..]);
    is_scheme
        && !rest.is_empty()
        && !after_authority.contains(['[', ']'])
        && rest.matches('#').count() <= 1
        && rest.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"<>\\^`{|}".contains(&byte))
        && rest.split('%').skip(1).all(is_escape)
        && authority.is_none_or(|authority| is_authority(authority) || has_only_path)
}

fn is_authority(authority: &str) -> bool {
    let place = authority.split_once('@').map_or(authority, |(_, place)| place);
    let host = match place.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => place,
    };
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => is_dns_name(host),
    }
}

fn check_opaque(name: Element<'_>) -> Result<(), Malformed> {
    const OTHER_NAME: u8 = asn1::context(0);
    const X400_ADDRESS: u8 = asn1::context(3);
    const EDI_PARTY_NAME: u8 = asn1::context(5);
    const REGISTERED_ID: u8 = 0x88;
    let malformed =
        |fault: Malformed| Malformed(format!("an alternative name in it is malformed: {fault}"));
    match name.tag {
        REGISTERED_ID => Element { tag: asn1::OID, ..name }.oid().map(drop),
        OTHER_NAME => Element { tag: asn1::SEQUENCE, ..name }.fields("an otherName").and_then(
            |[kind, value]| {
                kind.oid()?;
                check_nested(Element::parse(value.content_of(asn1::context(0))?)?, 0)
            },
        ),
        EDI_PARTY_NAME => check_edi_party(name),
        X400_ADDRESS => match name.children(name.tag)?.first() {
            Some(standard) if standard.tag == asn1::SEQUENCE => check_nested(name, 0),
            _ => Err(Malformed::new("it is not an X.400 address")),
        },
        _ => Err(Malformed::new("it is of no known kind")),
    }
    .map_err(malformed)
}

/// An optional assigner and a party, each a `DirectoryString`.
fn check_edi_party(name: Element<'_>) -> Result<(), Malformed> {
    let fields = name.children(name.tag)?;
    let tags: Vec<_> = fields.iter().map(|field| field.tag).collect();
    let are_in_order = tags == [asn1::context(1)] || tags == [asn1::context(0), asn1::context(1)];
    let is_text =
        |field: &Element<'_>| Element::parse(field.content).is_ok_and(name::is_directory_string);
    if !are_in_order || !fields.iter().all(is_text) {
        return Err(Malformed::new("it is not an ediPartyName"));
    }
    check_nested(name, 0)
}

/// A value of unknown meaning must still be DER, with strings that are what their types say.
pub(super) fn check_nested(element: Element<'_>, depth: usize) -> Result<(), Malformed> {
    const CONSTRUCTED: u8 = 0x20;
    const MAX_DEPTH: usize = 16;
    if element.tag & CONSTRUCTED == 0 {
        return name::check_string(element).map_err(Malformed::new);
    }
    if depth == MAX_DEPTH {
        return Err(Malformed::new("it is nested too deeply"));
    }
    element.children(element.tag)?.into_iter().try_for_each(|child| check_nested(child, depth + 1))
}

/// The full name and the CRL's issuer.
fn names_of_point(point: Element<'_>) -> Result<Vec<Element<'_>>, Malformed> {
    let mut names = Vec::new();
    for field in point.children(asn1::SEQUENCE)? {
        if field.tag == asn1::context(2) {
            names.extend(field.children(field.tag)?);
        } else if field.tag == asn1::context(0) {
            let name = Element::parse(field.content)?;
            if name.tag == asn1::context(0) {
                names.extend(name.children(name.tag)?);
            }
        }
    }
    Ok(names)
}

/// A constraint's base may be empty, or start with a dot.
fn check_subtree(subtree: Element<'_>) -> Result<(), Malformed> {
    let fields = subtree.children(asn1::SEQUENCE)?;
    let base = fields.first().ok_or_else(|| Malformed::new("a name constraint is empty"))?;
    match GeneralName::parse(*base)? {
        GeneralName::Email(address) if split_address(&address).is_some() => Ok(()),
        GeneralName::Dns(host) | GeneralName::Email(host) | GeneralName::Uri(host) => {
            if host.is_empty() || is_host_name(host.strip_prefix('.').unwrap_or(&host)) {
                return Ok(());
            }
            Err(Malformed(format!(
                "the name constraint {:?} is not a host or a domain",
                shortened(&host, 300)
            )))
        }
        GeneralName::Directory(name) => name.check_syntax(),
        GeneralName::Ip(range) if ![8, 32].contains(&range.len()) => {
            Err(Malformed::new("an IP constraint in it is not an address and a mask"))
        }
        GeneralName::Ip(_) | GeneralName::Opaque(_) => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_judged(kind: fn(String) -> GeneralName, valid: &[&str], invalid: &[&str]) {
        for (texts, expected) in [(valid, true), (invalid, false)] {
            for text in texts {
                assert_eq!(kind(text.to_string()).check_syntax().is_ok(), expected, "{text:?}");
            }
        }
    }

    #[test]
    fn dns_names() {
        let (long_label, long_name) = ("a".repeat(64), "a.".repeat(127) + "a");
        assert_judged(
            GeneralName::Dns,
            &[
                "localhost",
                "*.example",
                "w*.example",
                "_ldap._tcp.example",
                "xn--caf-dma.example",
                "10.0.0.1",
            ],
            &[
                "",
                " ",
                "*",
                "a b.example",
                "a..example",
                ".example",
                "example.",
                "a.*.example",
                "**.example",
                "a.example:443",
                "a.example,b.example",
                &long_label,
                &long_name,
            ],
        );
    }

    #[test]
    fn addresses() {
        assert_judged(
            GeneralName::Email,
            &["a@example", "first.last+tag@mail.example", "\"a b\"@example"],
            &[
                "",
                "a",
                "@example",
                "a@",
                "a@b@example",
                "\"a@b\"@example",
                "a..b@example",
                "a b@example",
                "A <a@example>",
                "a@*.example",
                "é@example",
            ],
        );
    }

    #[test]
    fn uris() {
        assert_judged(
            GeneralName::Uri,
            &[
                "spiffe://example/web",
                "urn:uuid:1",
                "https://me@[::1]:8/a%20b?c#d",
                "ldap:///CN=a",
                "arn:aws:iam::1:role/a",
            ],
            &[
                "",
                "example/web",
                "//example",
                "1a:b",
                "urn:",
                "https://",
                "https://a b/",
                "https://a\\@b/",
                "https://a@b@c/",
                "https://a..b/",
                "https://a:b/",
                "https://a/%zz",
                "urn:a[b]",
                "https://a/[b]",
                "urn:a#b#c",
            ],
        );
    }

    #[test]
    fn names_without_a_meaning_here_must_still_be_well_formed() {
        let check = |der: &[u8]| {
            GeneralName::parse(Element::parse(der).unwrap()).unwrap().check_syntax().is_ok()
        };
        assert!(check(b"\xa0\x08\x06\x01\x2a\xa0\x03\x0c\x01a") && check(b"\x88\x01\x2a"));
        assert!(check(b"\xa5\x05\xa1\x03\x0c\x01a") && check(b"\xa3\x02\x30\x00"));
        for der in [
            &b"\xa0\x00"[..],
            b"\xa0\x03\x06\x01\x2a",
            b"\xa0\x08\x06\x01\x2a\xa0\x03\x0c\x01\xe9",
            b"\x88\x00",
            b"\xa5\x01\xff",
            b"\xa5\x03\x02\x01\x01",
            b"\xa5\x05\xa1\x03\x02\x01\x01",
            b"\xa5\x05\xa0\x03\x0c\x01a",
            b"\xa3\x03\x02\x01\x01",
            b"\xa0\x0a\x06\x01\x2a\xa0\x05\x0c\x03a\0b",
            b"\xa4\x02\x30\x00",
        ] {
            assert!(!check(der), "{der:?}");
        }
    }
}
