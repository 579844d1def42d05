//! Reads objects in the forms that people bring, and writes plain PEM.

use std::cmp::Reverse;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use keyward_base::text;

use super::asn1::Element;
use super::certificate::Certificate;
use super::{Malformed, asn1};

#[derive(Clone, Copy)]
pub enum Label {
    Certificate,
    Request,
    Crl,
    PrivateKey,
    PublicKey,
    TpmKey,
}

impl Label {
    /// The label that is written, then the older ones that are read as well.
    fn spellings(self) -> &'static [&'static str] {
        match self {
            Self::Certificate => &[
                "CERTIFICATE",
                "X509 CERTIFICATE",
                "TRUSTED CERTIFICATE",
                "PKCS7",
                "PKCS #7 SIGNED DATA",
                "CMS",
            ],
            Self::Crl => &["X509 CRL", "CRL"],
            Self::PrivateKey => {
                &["PRIVATE KEY", "ENCRYPTED PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"]
            }
            Self::PublicKey => &["PUBLIC KEY"],
            Self::TpmKey => &["TSS2 PRIVATE KEY"],
            Self::Request => &["CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST"],
        }
    }
}

pub fn encode(label: Label, der: &[u8]) -> String {
    const BYTES_PER_LINE: usize = 48;
    let label = label.spellings()[0];
    let mut text = String::with_capacity(der.len() * 3 / 2 + 100);
    text.extend(["-----BEGIN ", label, "-----\n"]);
    for line in der.chunks(BYTES_PER_LINE) {
        STANDARD.encode_string(line, &mut text);
        text.push('\n');
    }
    text.extend(["-----END ", label, "-----\n"]);
    text
}

pub fn decode_one(label: Label, input: &[u8]) -> Result<Vec<u8>, Malformed> {
    let objects: Result<[_; 1], _> = decode_all(label, input)?.try_into();
    let [object] = objects.map_err(|all| {
        Malformed(format!(
            "it holds {} {} blocks where one belongs",
            all.len(),
            label.spellings()[0]
        ))
    })?;
    Ok(object)
}

/// Returns at least one object. Takes DER, bare base64, or PEM of any width amid other text, and
/// certificates inside PKCS#7.
pub fn decode_all(label: Label, input: &[u8]) -> Result<Vec<Vec<u8>>, Malformed> {
    let objects = split_der(input).map_or_else(|| decode_text(label, input), Ok)?;
    Ok(objects
        .into_iter()
        .flat_map(|der| {
            certificates_in_pkcs7(&der)
                .filter(|_| matches!(label, Label::Certificate))
                .unwrap_or(vec![der])
        })
        .collect())
}

fn decode_text(label: Label, input: &[u8]) -> Result<Vec<Vec<u8>>, Malformed> {
    let text = as_text(input);
    let wanted = label.spellings()[0];
    let (mut objects, mut other_label) = (Vec::new(), None);
    for block in text.split("-----BEGIN ").skip(1) {
        let (name, rest) = block.split_once("-----").unwrap_or(("", block));
        if !label.spellings().contains(&name) {
            // Only something that looks like a label is quoted: the block may be a private key.
            other_label = Some(name).filter(|name| {
                name.len() < 32
                    && name.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b' '))
            });
            continue;
        }
        let (body, _) = rest
            .split_once("-----END ")
            .ok_or_else(|| Malformed(format!("its {name} block has no END line")))?;
        let der = decode_base64(body)
            .ok_or_else(|| Malformed(format!("its {name} block is not valid base64")))?;
        // OpenSSL appends its own trust settings to such a certificate.
        let without_trust = split_der(&der)
            .filter(|_| name.starts_with("TRUSTED"))
            .and_then(|parts| parts.into_iter().next());
        objects.push(without_trust.unwrap_or(der));
    }
    match (objects.is_empty(), other_label) {
        (false, _) => Ok(objects),
        (true, Some(other)) => {
            Err(Malformed(format!("it holds a {other} block, not a {wanted} block")))
        }
        (true, None) => decode_base64(&text)
            .and_then(|der| split_der(&der))
            .ok_or_else(|| Malformed(format!("it is neither DER nor PEM with a {wanted} block"))),
    }
}

pub fn mentions(input: &[u8], words: &str) -> bool {
    as_text(input).contains(words)
}

/// Text around the blocks may be in any code page.
fn as_text(input: &[u8]) -> std::borrow::Cow<'_, str> {
    text::decode(input).unwrap_or_else(|| String::from_utf8_lossy(input))
}

/// One object or several in a row, perhaps with a line break that some tool has added.
fn split_der(mut bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut objects = Vec::new();
    while objects.is_empty() || !bytes.trim_ascii().is_empty() {
        let (element, rest) = Element::split_first(bytes)
            .ok()
            .filter(|(element, _)| element.tag == asn1::SEQUENCE)?;
        objects.push(element.encoded.to_vec());
        bytes = rest;
    }
    Some(objects)
}

fn certificates_in_pkcs7(der: &[u8]) -> Option<Vec<Vec<u8>>> {
    let [kind, content] = Element::parse(der).ok()?.fields("PKCS#7").ok()?;
    kind.oid().ok().filter(|oid| *oid == const_oid::db::rfc5911::ID_SIGNED_DATA)?;
    let list = Element::parse(content.content)
        .ok()?
        .children(asn1::SEQUENCE)
        .ok()?
        .into_iter()
        .find(|field| field.tag == asn1::context(0))?;
    split_der(list.content).map(in_chain_order)
}

/// PKCS#7 holds a set, in no order. Each certificate goes before its issuer.
fn in_chain_order(mut all: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    const LONGEST_CHAIN: usize = 16;
    if all.len() > LONGEST_CHAIN {
        return all;
    }
    let parsed: Vec<_> =
        all.iter().filter_map(|der| Certificate::from_der(der.clone()).ok()).collect();
    let issuer_of = |below: &&Certificate| parsed.iter().find(|above| above.has_issued(below));
    all.sort_by_cached_key(|der| {
        let start = parsed.iter().find(|certificate| certificate.as_der() == der);
        Reverse(std::iter::successors(start, issuer_of).take(LONGEST_CHAIN).count())
    });
    all
}

/// Line breaks may be written `\n`, as in JSON, and lines quoted with `>`, as in mail.
fn decode_base64(body: &str) -> Option<Vec<u8>> {
    let mut compact = body.replace("\\r", "").replace("\\n", "");
    compact
        .retain(|character| !character.is_whitespace() && !['>', '\u{feff}'].contains(&character));
    STANDARD_NO_PAD.decode(compact.trim_end_matches('=')).ok()
}
