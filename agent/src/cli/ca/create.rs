//! `keyward ca create`: makes the key, has its CSR signed, and imports the certificate.

use anyhow::bail;
use keyward_api::private_ca::API;
use keyward_core::ca::DEVICE_TAG;
use keyward_pki::algorithm::{KeyAlgorithm, SigningAlgorithm};
use keyward_pki::template;
use serde_json::{Value, json};

use super::Ca;
use crate::cli::client::text;
use crate::cli::{Client, input};

#[derive(clap::Args, Default)]
pub struct Arguments {
    /// The common name in its certificate, by which other commands find it
    pub name: String,
    /// The CA that signs it, by name, id or ARN; without one it is a root
    #[arg(long, value_name = "CA")]
    pub parent: Option<String>,
    #[arg(long, value_name = "NAME")]
    pub organization: Option<String>,
    /// Two letters
    #[arg(long, value_name = "CODE")]
    pub country: Option<String>,
    /// RSA_2048, RSA_3072, RSA_4096, P-256, P-384 or P-521 [default: P-256]
    #[arg(long, value_name = "ALGORITHM", value_parser = key_algorithm)]
    pub key_algorithm: Option<KeyAlgorithm>,
    /// Such as 90d, 6mo or 10y [default: 10y for a root, 3y for a subordinate, within its parent's]
    #[arg(long, value_name = "TIME", value_parser = input::validity)]
    pub validity: Option<Value>,
    /// How many levels of CA may follow a subordinate [default: 0]
    #[arg(
        long,
        value_name = "N",
        requires = "parent",
        value_parser = clap::value_parser!(u8).range(0..=3),
    )]
    pub path_length: Option<u8>,
    /// Issue certificates for at most seven days
    #[arg(long)]
    pub short_lived: bool,
    #[command(flatten)]
    pub common: Common,
}

/// What a new CA and an adopted one both take.
#[derive(clap::Args, Default)]
pub struct Common {
    /// Such as SHA384WITHECDSA or SHA256WITHRSA_PSS [default: the usual one for the key]
    #[arg(
        long,
        value_name = "ALGORITHM",
        value_parser = |text: &str| input::one_of(SigningAlgorithm::ALL, text),
    )]
    pub signing_algorithm: Option<SigningAlgorithm>,
    /// The configured device for its key [default: the agent's default]
    #[arg(long, value_name = "NAME")]
    pub device: Option<String>,
    /// Publish no CRL
    #[arg(long)]
    pub no_crl: bool,
    /// Answer OCSP requests, and name the responder in certificates
    #[arg(long)]
    pub ocsp: bool,
    /// A tag, for policies and retention rules
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = input::tag)]
    pub tags: Vec<Value>,
}

impl Common {
    pub fn revocation(&self) -> Value {
        json!({
            "CrlConfiguration": {"Enabled": !self.no_crl},
            "OcspConfiguration": {"Enabled": self.ocsp},
        })
    }

    pub fn tags(&self) -> Option<Vec<Value>> {
        let device = self.device.as_ref().map(|device| json!({"Key": DEVICE_TAG, "Value": device}));
        Some(self.tags.iter().cloned().chain(device).collect::<Vec<_>>())
            .filter(|tags| !tags.is_empty())
    }
}

pub async fn create(arguments: Arguments, client: &Client) -> anyhow::Result<Ca> {
    let parent = match &arguments.parent {
        Some(parent) => Some(Ca::find(client, parent).await?),
        None => None,
    };
    if let Some(parent) = parent.as_ref().filter(|parent| !parent.is_active()) {
        bail!("the parent CA is {}, not ACTIVE", text(&parent.description["Status"]));
    }
    // Running the command twice must not make two roots that look alike.
    if let Some(twin) =
        Ca::all(client).await?.iter().find(|ca| ca.name() == arguments.name && !ca.is_deleted())
    {
        bail!("a CA named {:?} already exists: {}", arguments.name, twin.arn());
    }
    let created = client.call(&API, "CreateCertificateAuthority", request(&arguments)).await?;
    let ca = Ca::find(client, text(&created["CertificateAuthorityArn"])).await?;
    if let Err(error) = activate(&ca, parent.as_ref(), &arguments).await {
        // It has signed nothing for anyone. If the import did land, it is active and this is refused.
        let deleted =
            ca.call("DeleteCertificateAuthority", json!({"PermanentDeletionTimeInDays": 7})).await;
        return Err(error.context(if deleted.is_ok() {
            "the CA could not be certified, and was deleted".into()
        } else {
            format!("{} is unfinished", ca.arn())
        }));
    }
    Ca::find(client, ca.arn()).await
}

fn request(arguments: &Arguments) -> Value {
    let key = arguments.key_algorithm.unwrap_or(KeyAlgorithm::P256);
    json!({
        "CertificateAuthorityType": if arguments.parent.is_some() { "SUBORDINATE" } else { "ROOT" },
        "CertificateAuthorityConfiguration": {
            "KeyAlgorithm": key,
            "SigningAlgorithm": arguments.common.signing_algorithm.unwrap_or(key.usual_signing_algorithm()),
            "Subject": {
                "CommonName": arguments.name,
                "Organization": arguments.organization,
                "Country": arguments.country,
            },
        },
        "RevocationConfiguration": arguments.common.revocation(),
        "Tags": arguments.common.tags(),
        "UsageMode": arguments.short_lived.then_some("SHORT_LIVED_CERTIFICATE"),
    })
}

async fn activate(ca: &Ca, parent: Option<&Ca>, arguments: &Arguments) -> anyhow::Result<()> {
    let (template, years) = match parent {
        Some(_) => {
            (format!("SubordinateCACertificate_PathLen{}", arguments.path_length.unwrap_or(0)), 3)
        }
        None => ("RootCACertificate".into(), 10),
    };
    let validity = arguments.validity.clone().unwrap_or_else(|| default_validity(years, parent));
    let csr = ca.call("GetCertificateAuthorityCsr", json!({})).await?;
    let issued = parent
        .unwrap_or(ca)
        .issue(text(&csr["Csr"]).as_bytes(), &template::arn(&template), &validity)
        .await?;
    let members = json!({
        "Certificate": input::blob(text(&issued["Certificate"])),
        "CertificateChain": issued["CertificateChain"].as_str().map(input::blob),
    });
    ca.call("ImportCertificateAuthorityCertificate", members).await.map(drop)
}

/// A CA must end before its parent does.
fn default_validity(years: i64, parent: Option<&Ca>) -> Value {
    let latest =
        parent.and_then(|parent| parent.description["NotAfter"].as_f64()).map(|end| end as i64 - 1);
    match latest
        .filter(|latest| *latest < jiff::Timestamp::now().as_second() + years * 366 * 86_400)
    {
        Some(latest) => json!({"Type": "ABSOLUTE", "Value": latest}),
        None => json!({"Type": "YEARS", "Value": years}),
    }
}

fn key_algorithm(text: &str) -> Result<KeyAlgorithm, String> {
    match text.to_ascii_uppercase().replace('-', "").as_str() {
        "P256" => Ok(KeyAlgorithm::P256),
        "P384" => Ok(KeyAlgorithm::P384),
        "P521" => Ok(KeyAlgorithm::P521),
        _ => input::one_of(KeyAlgorithm::ALL, text),
    }
}
