//! The directory that `cert enroll` or `host join` fills, and `cert renew` reads.
//!
//! Nothing in it is a secret, unless the key is a file.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::Context;
use keyward_base::{files, text};
use keyward_device::workload::{Access, WorkloadKey, plain_algorithm};
use keyward_pki::algorithm::Hash;
use keyward_pki::certificate::Certificate;
use keyward_pki::csr::Csr;
use keyward_pki::extension::Extension;
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use keyward_pki::public_key::PublicKey;
use serde::{Deserialize, Serialize};

const MAX_RECORD_BYTES: usize = 2 << 20;
pub const RECORD: &str = "enrollment.json";
pub const CERTIFICATE: &str = "certificate.pem";
pub const CHAIN: &str = "chain.pem";
pub const TPM_KEY: &str = "key.tss";
pub const FILE_KEY: &str = "key.pem";
/// A host has these two as well. The second is written last, and so shows that it has joined.
pub const CA_BUNDLE: &str = "ca-bundle.pem";
pub const AWS_CONFIG: &str = "aws-config";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Enrollment {
    #[serde(skip)]
    pub dir: PathBuf,
    #[serde(flatten)]
    pub renewal: Renewal,
    pub key: KeyPlace,
    /// The shell command that follows a renewal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exec: Option<String>,
}

/// Whom a renewal asks.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged, rename_all_fields = "PascalCase")]
#[serde(
    expecting = "it has neither CertificateAuthorityArn, TemplateArn and Validity, nor Agent and PublicKey"
)]
pub enum Renewal {
    /// A CA, with the rights of whoever runs the command.
    FromCa {
        certificate_authority_arn: String,
        template_arn: String,
        /// As it was typed.
        validity: String,
    },
    /// The agent at this URL, with the certificate alone.
    AsHost {
        agent: String,
        /// In PEM, for a join that has to be finished.
        public_key: String,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub enum KeyPlace {
    /// The key's URI.
    Token(String),
    /// The TPM that can load the key file.
    Tpm(String),
    File,
}

impl KeyPlace {
    /// What the helper's `--private-key` takes.
    pub fn name(&self, dir: &Path) -> String {
        match self {
            Self::Token(uri) => uri.clone(),
            Self::Tpm(_) => dir.join(TPM_KEY).display().to_string(),
            Self::File => dir.join(FILE_KEY).display().to_string(),
        }
    }

    pub fn tpm(&self) -> Option<String> {
        if let Self::Tpm(device) = self { Some(device.clone()) } else { None }
    }

    pub fn access(&self) -> Access {
        Access { tpm: self.tpm(), ..Access::default() }
    }
}

/// Until the handle is dropped, another command that would change the directory waits.
pub fn lock(dir: &Path) -> anyhow::Result<File> {
    File::open(dir)
        .and_then(|handle| handle.lock().map(|()| handle))
        .with_context(|| format!("cannot read {}", dir.display()))
}

/// As [`lock`], for a directory that may not exist yet.
pub fn create_and_lock(dir: &Path) -> anyhow::Result<File> {
    files::create_dir(dir, files::PRIVATE_DIR)
        .with_context(|| format!("cannot make {}", dir.display()))?;
    lock(dir)
}

impl Enrollment {
    pub fn load(dir: &Path) -> anyhow::Result<Self> {
        let path = dir.join(RECORD);
        let bytes = File::open(&path).and_then(|file| files::read_bounded(file, MAX_RECORD_BYTES));
        let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
        let text = text::decode(&bytes)
            .with_context(|| format!("{} is not UTF-8 or UTF-16 text", path.display()))?;
        let record = serde_json::from_str(&text)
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

    pub fn key_name(&self) -> String {
        self.key.name(&self.dir)
    }

    pub fn save(&self) -> anyhow::Result<()> {
        self.write(RECORD, &(serde_json::to_string_pretty(self)? + "\n"), files::PUBLIC_FILE)
    }

    /// Signs a request with the key, in the way that the helper will sign.
    pub fn sign_request(
        &self,
        subject: &Name,
        names: &[GeneralName],
        public_key: &PublicKey,
    ) -> anyhow::Result<Vec<u8>> {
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
            self.key.access(),
        );
        let signature = WorkloadKey::named(&self.key_name(), &access)?.sign(
            Hash::Sha256,
            request.content(),
            Some(public_key),
            &access,
        )?;
        Ok(request.with_signature(&signature)?)
    }

    /// The chain goes first, so that a helper that sees the new certificate sees its chain too.
    pub fn install(&self, certificate: &str, chain: &str) -> anyhow::Result<Certificate> {
        self.write(CHAIN, chain, files::PUBLIC_FILE)?;
        self.write(CERTIFICATE, certificate, files::PUBLIC_FILE)?;
        Ok(Certificate::parse(certificate.as_bytes())?)
    }
}
