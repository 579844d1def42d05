//! Finds the certificate, its chain and its key. It is done for every request, so renewals count.

use std::path::Path;

use anyhow::{Context, bail};
use keyward_device::pkcs11::workload::{
    FoundCertificate, ObjectUri, {self as token},
};
use keyward_device::workload;
use keyward_device::workload::{Access, WorkloadKey};
use keyward_pki::certificate::Certificate;
use keyward_pki::pem;
use keyward_pki::pem::Label;

use super::flags::KeyFlags;

pub struct Identity {
    pub certificate: Option<Certificate>,
    pub chain: Vec<Certificate>,
    pub key: WorkloadKey,
}

impl Identity {
    pub fn load(flags: &KeyFlags, access: &Access) -> anyhow::Result<Self> {
        let key_name = flags.private_key.as_deref().filter(|name| !name.is_empty());
        let Some(name) = flags.certificate.certificate.as_deref().filter(|name| !name.is_empty())
        else {
            let key = WorkloadKey::named(key_name.context("--certificate is needed")?, access)?;
            return Ok(Self { certificate: None, chain: Vec::new(), key });
        };
        if ObjectUri::is_one(name) {
            let found = pick(
                token::certificates(&name.parse()?, access)?,
                flags.use_latest_expiring_certificate,
            )?;
            let key = match key_name.map(|name| WorkloadKey::named(name, access)).transpose()? {
                None => WorkloadKey::Token(found.key),
                Some(WorkloadKey::Token(uri)) => WorkloadKey::Token(uri.completed_by(&found.key)),
                Some(other) => other,
            };
            return Ok(Self { certificate: Some(found.certificate), chain: found.chain, key });
        }
        let content = workload::read(Path::new(name))?;
        match first_certificate(content.expose()) {
            Err(_) if key_name.is_none() && !pem::mentions(content.expose(), "-----BEGIN ") => {
                let (key, certificate, chain) = workload::read_bundle(content.expose(), access)
                    .with_context(|| format!("cannot use {name}"))?;
                Ok(Self { certificate: Some(certificate), chain, key: WorkloadKey::File(key) })
            }
            certificate => {
                let certificate =
                    certificate.with_context(|| format!("cannot use the certificate in {name}"))?;
                Ok(Self {
                    certificate: Some(certificate),
                    chain: Vec::new(),
                    key: WorkloadKey::named(key_name.unwrap_or(name), access)?,
                })
            }
        }
    }
}

/// What follows it in the file is not sent, as in AWS's helper.
pub fn first_certificate(content: &[u8]) -> anyhow::Result<Certificate> {
    Ok(Certificate::from_der(pem::decode_all(Label::Certificate, content)?.swap_remove(0))?)
}

fn pick(found: Vec<FoundCertificate>, takes_latest: bool) -> anyhow::Result<FoundCertificate> {
    if found.len() > 1 && !takes_latest {
        bail!(
            "several certificates match the URI; add id= or object=, or see read-certificate-data"
        );
    }
    found
        .into_iter()
        .max_by_key(|found| found.certificate.validity.not_after)
        .context("no certificate in the token matches the URI")
}
