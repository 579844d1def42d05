//! `sign-string` and `read-certificate-data`.

use std::path::Path;

use anyhow::Context;
use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keyward_base::text::printable;
use keyward_device::pkcs11::workload::{
    FoundCertificate, ObjectUri, {self as token},
};
use keyward_device::workload;
use keyward_pki::algorithm::Hash;
use keyward_pki::public_key::KeyKind;
use serde::Serialize;

use super::flags::{CertificateFlags, KeyFlags};
use super::identity::{Identity, first_certificate};

/// What AWS's helper signs, with the version of that string.
const TEST_STRING: &str = "AWS Roles Anywhere Credential Helper Signing Test1";
const HASHES: [(&str, Hash); 3] =
    [("SHA256", Hash::Sha256), ("SHA384", Hash::Sha384), ("SHA512", Hash::Sha512)];

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Json,
    Text,
    Bin,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct CertificateData {
    key_type: &'static str,
    certificate_data: String,
    serial_number: String,
    supported_algorithms: [String; 3],
}

pub fn hash(text: &str) -> Result<Hash, &'static str> {
    HASHES
        .iter()
        .find(|(name, _)| *name == text)
        .map(|(_, hash)| *hash)
        .ok_or("expected SHA256, SHA384 or SHA512")
}

pub fn sign_string(flags: &KeyFlags, format: Format, hash: Hash) -> anyhow::Result<Vec<u8>> {
    let access = flags.access()?;
    let Identity { certificate, key, .. } = Identity::load(flags, &access)?;
    let certified = certificate.map(|certificate| certificate.public_key);
    // With a key in a token, AWS's helper knows the public half only if the certificate is there too.
    let is_in_token = flags.certificate.certificate.as_deref().is_some_and(ObjectUri::is_one);
    let bound = key.public_key(&access)?.or(certified.clone().filter(|_| is_in_token));
    let mut message = TEST_STRING.as_bytes().to_vec();
    if let Some(key) = &bound {
        message.extend(
            Hash::Sha256
                .digest(&[b"IAM RA", key.info().subject_public_key.raw_bytes()].concat())
                .as_ref(),
        );
    }
    let signature = key.sign(hash, &message, certified.or(bound).as_ref(), &access)?;
    Ok(match format {
        Format::Json => format!("\"{}\"", hex::encode(signature)).into(),
        Format::Text => hex::encode(signature).into(),
        Format::Bin => signature,
    })
}

pub fn certificate_data(flags: &CertificateFlags) -> anyhow::Result<String> {
    let (access, name) =
        (flags.access()?, flags.certificate.as_deref().context("--certificate is needed")?);
    if ObjectUri::is_one(name) {
        let entries: String =
            token::certificates(&name.parse()?, &access)?.iter().enumerate().map(entry).collect();
        return Ok(if entries.is_empty() {
            "No matching identities\n".into()
        } else {
            format!("Matching identities\n{entries}")
        });
    }
    let certificate = first_certificate(workload::read(Path::new(name))?.expose())
        .with_context(|| format!("cannot use the certificate in {name}"))?;
    let key_type = match certificate.public_key.kind() {
        KeyKind::Rsa => "RSA",
        KeyKind::Ec(_) => "EC",
        KeyKind::Ed25519 => "",
    };
    Ok(serde_json::to_string(&CertificateData {
        key_type,
        certificate_data: STANDARD.encode(certificate.as_der()),
        serial_number: certificate.serial_number().to_string(),
        supported_algorithms: HASHES.map(|(name, _)| format!("{key_type}{name}")),
    })?)
}

fn entry((index, FoundCertificate { certificate, uri, .. }): (usize, &FoundCertificate)) -> String {
    let fingerprint =
        hex::encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, certificate.as_der()));
    let [subject, issuer] =
        [&certificate.subject, &certificate.issuer].map(|name| printable(&name.to_string()));
    format!(
        "{}) Hex Fingerprint: {fingerprint}\nSubject: {subject}\nIssuer: {issuer}\nSerial Number: \
         {:X}\nURI: {uri}\n\n",
        index + 1,
        certificate.serial_number()
    )
}
