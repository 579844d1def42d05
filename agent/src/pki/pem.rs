//! Reads objects in the forms that people bring, and writes plain PEM.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use super::Malformed;
use super::asn1::{self, Element};
use crate::text;

#[derive(Clone, Copy)]
pub enum Label {
    Certificate,
    Request,
    Crl,
    PrivateKey,
    TpmKey,
}

impl Label {
    /// The label that is written, then the older ones that are read as well.
    fn spellings(self) -> &'static [&'static str] {
        match self {
            Self::Certificate => &["CERTIFICATE", "X509 CERTIFICATE"],
            Self::Crl => &["X509 CRL", "CRL"],
            Self::PrivateKey => {
                &["PRIVATE KEY", "ENCRYPTED PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"]
            }
            Self::TpmKey => &["TSS2 PRIVATE KEY"],
            Self::Request => &["CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST"],
        }
    }
}

pub fn encode(label: Label, der: &[u8]) -> String {
    const BYTES_PER_LINE: usize = 48;
    let label = label.spellings()[0];
    let lines: String =
        der.chunks(BYTES_PER_LINE).map(|line| STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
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

/// Returns at least one object. Takes DER, bare base64, or PEM of any width amid other text.
pub fn decode_all(label: Label, input: &[u8]) -> Result<Vec<Vec<u8>>, Malformed> {
    if is_der(input) {
        return Ok(vec![input.to_vec()]);
    }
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
        objects.push(
            decode_base64(body)
                .ok_or_else(|| Malformed(format!("its {name} block is not valid base64")))?,
        );
    }
    match (objects.is_empty(), other_label) {
        (false, _) => Ok(objects),
        (true, Some(other)) => {
            Err(Malformed(format!("it holds a {other} block, not a {wanted} block")))
        }
        (true, None) => {
            let bare = decode_base64(&text).filter(|der| is_der(der));
            bare.map(|der| vec![der]).ok_or_else(|| {
                Malformed(format!("it is neither DER nor PEM with a {wanted} block"))
            })
        }
    }
}

pub fn mentions(input: &[u8], words: &str) -> bool {
    as_text(input).contains(words)
}

/// Text around the blocks may be in any code page.
fn as_text(input: &[u8]) -> std::borrow::Cow<'_, str> {
    text::decode(input).unwrap_or_else(|| String::from_utf8_lossy(input))
}

fn is_der(bytes: &[u8]) -> bool {
    Element::parse(bytes).is_ok_and(|element| element.tag == asn1::SEQUENCE)
}

fn decode_base64(body: &str) -> Option<Vec<u8>> {
    let compact: String = body.split_whitespace().collect();
    STANDARD_NO_PAD.decode(compact.trim_end_matches('=')).ok()
}
