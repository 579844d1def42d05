//! The directory that `cert enroll` fills and `cert renew` reads. Nothing in it is a secret.

use std::path::{Path, PathBuf};

use anyhow::Context;
use keyward_base::files;
use keyward_device::workload::{Access, WorkloadKey, plain_algorithm};
use keyward_pki::algorithm::Hash;
use keyward_pki::certificate::Certificate;
use keyward_pki::csr::Csr;
use keyward_pki::extension::Extension;
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use keyward_pki::public_key::PublicKey;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::cli::ca::Ca;
use crate::cli::client::text;
use crate::cli::input;

pub const RECORD: &str = "enrollment.json";
pub const CERTIFICATE: &str = "certificate.pem";
pub const CHAIN: &str = "chain.pem";
pub const TPM_KEY: &str = "key.tss";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Enrollment {
    #[serde(skip)]
    pub dir: PathBuf,
    pub certificate_authority_arn: String,
    pub template_arn: String,
    /// As it was typed.
    pub validity: String,
    pub key: KeyPlace,
}

#[derive(Serialize, Deserialize)]
pub enum KeyPlace {
    /// The key's URI.
    Token(String),
    /// The TPM that can load the key file.
    Tpm(String),
}

impl Enrollment {
    pub fn load(dir: &Path) -> anyhow::Result<Self> {
        let path = dir.join(RECORD);
        let record = serde_json::from_str(&input::read_text(&path)?)
            .with_context(|| format!("cannot use {}", path.display()))?;
        Ok(Self { dir: dir.to_owned(), ..record })
    }

    pub fn write(&self, name: &str, content: &str, mode: u32) -> anyhow::Result<()> {
        let path = self.dir.join(name);
        files::write_atomically(&path, content.as_bytes(), mode)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn path(&self, name: &str) -> String {
        self.dir.join(name).display().to_string()
    }

    /// What the helper's `--private-key` takes.
    pub fn key_name(&self) -> String {
        match &self.key {
            KeyPlace::Token(uri) => uri.clone(),
            KeyPlace::Tpm(_) => self.path(TPM_KEY),
        }
    }

    pub fn access(&self) -> Access {
        Access {
            tpm: if let KeyPlace::Tpm(device) = &self.key { Some(device.clone()) } else { None },
            ..Access::default()
        }
    }

    /// Signs a request with the key, in the way that the helper will sign, and has it issued.
    pub async fn request(
        &self,
        ca: &Ca,
        subject: &Name,
        names: &[GeneralName],
        public_key: &PublicKey,
    ) -> anyhow::Result<Value> {
        let extensions = (!names.is_empty())
            .then(|| Extension::alternative_names(names, false))
            .transpose()?
            .into_iter()
            .collect();
        let (request, access) = (
            Csr::prepare(
                subject,
                public_key,
                &extensions,
                plain_algorithm(public_key.kind(), Hash::Sha256),
            )?,
            self.access(),
        );
        let signature = WorkloadKey::named(&self.key_name(), &access)?.sign(
            Hash::Sha256,
            request.content(),
            Some(public_key),
            &access,
        )?;
        let validity = input::validity(&self.validity)
            .map_err(|cause| anyhow::anyhow!("the validity: {cause}"))?;
        ca.issue(&request.with_signature(&signature)?, &self.template_arn, &validity).await
    }

    /// The chain goes first, so that a helper that sees the new certificate sees its chain too.
    pub fn install(&self, issued: &Value) -> anyhow::Result<Certificate> {
        self.write(CHAIN, text(&issued["CertificateChain"]), files::PUBLIC_FILE)?;
        self.write(CERTIFICATE, text(&issued["Certificate"]), files::PUBLIC_FILE)?;
        Ok(Certificate::parse(text(&issued["Certificate"]).as_bytes())?)
    }
}
