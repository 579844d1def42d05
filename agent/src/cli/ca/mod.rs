//! `keyward ca`.

mod adopt;
pub mod create;

use anyhow::bail;
use clap::Subcommand;
use keyward_api::private_ca::API;
use keyward_pki::certificate::Certificate;
use serde_json::{Value, json};

use super::client::text;
use super::output::{cell, tags_cell, time_cell};
use super::{Client, Output};

#[derive(Subcommand)]
pub enum Command {
    /// Create an active CA: a root, or with --parent a subordinate
    Create(Box<create::Arguments>),
    /// Take over a CA whose key is already in a token or TPM
    Adopt(Box<adopt::Arguments>),
    /// Let a disabled CA issue again
    Enable { ca: String },
    /// Stop a CA from issuing; it still revokes and signs CRLs
    Disable { ca: String },
    /// List the CAs
    List,
    /// Show a CA
    Show {
        /// Its name, id or ARN
        ca: String,
        /// Print only its certificate, as PEM
        #[arg(long)]
        pem: bool,
    },
}

/// A CA as the agent describes it, with a client for its region.
pub struct Ca {
    pub description: Value,
    client: Client,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Create(arguments) => {
            show(&create::create(*arguments, client).await?, false, output).await
        }
        Command::Show { ca, pem } => show(&Ca::find(client, &ca).await?, pem, output).await,
        Command::Adopt(arguments) => {
            show(&adopt::adopt(*arguments, client).await?, false, output).await
        }
        Command::Enable { ca } => set_status(&Ca::find(client, &ca).await?, "ACTIVE", output).await,
        Command::Disable { ca } => {
            set_status(&Ca::find(client, &ca).await?, "DISABLED", output).await
        }
        Command::List => {
            let all =
                Ca::all(client).await?.into_iter().map(|ca| with_id(ca.description)).collect();
            output.table(all, ["ID", "NAME", "TYPE", "STATUS", "KEY", "EXPIRES"], |ca| {
                let key = cell(&ca["CertificateAuthorityConfiguration"]["KeyAlgorithm"]);
                [
                    cell(&ca["Id"]),
                    name(ca).into(),
                    cell(&ca["Type"]),
                    cell(&ca["Status"]),
                    key,
                    time_cell(&ca["NotAfter"]),
                ]
            })
        }
    }
}

impl Ca {
    pub async fn all(client: &Client) -> anyhow::Result<Vec<Self>> {
        let descriptions = client
            .call_all(&API, "ListCertificateAuthorities", json!({}), "CertificateAuthorities")
            .await?;
        Ok(descriptions
            .into_iter()
            .map(|description| Self { description, client: client.clone() })
            .collect())
    }

    /// Finds a CA by ARN, id or common name. Only the ARN works without the right to list CAs.
    pub async fn find(client: &Client, wanted: &str) -> anyhow::Result<Self> {
        if wanted.starts_with("arn:") {
            let client = client.following(wanted);
            let mut reply = client
                .call(
                    &API,
                    "DescribeCertificateAuthority",
                    json!({"CertificateAuthorityArn": wanted}),
                )
                .await?;
            return Ok(Self { description: reply["CertificateAuthority"].take(), client });
        }
        let mut found = Self::all(client).await?;
        found.retain(|ca| id(&ca.description) == wanted || ca.name() == wanted);
        if found.iter().any(|ca| !ca.is_deleted()) {
            found.retain(|ca| !ca.is_deleted());
        }
        if found.len() > 1 {
            bail!(
                "several CAs are named {wanted:?}; use one of their ids: {}",
                found.iter().map(|ca| id(&ca.description)).collect::<Vec<_>>().join(", ")
            );
        }
        found.pop().ok_or_else(|| {
            anyhow::anyhow!("no CA has the name or id {wanted:?}; `keyward ca list` shows them")
        })
    }

    pub fn arn(&self) -> &str {
        text(&self.description["Arn"])
    }

    pub fn name(&self) -> &str {
        name(&self.description)
    }

    pub fn is_active(&self) -> bool {
        self.description["Status"] == "ACTIVE"
    }

    pub fn is_deleted(&self) -> bool {
        self.description["Status"] == "DELETED"
    }

    /// Calls an operation on this CA.
    pub async fn call(&self, operation: &str, mut members: Value) -> anyhow::Result<Value> {
        members["CertificateAuthorityArn"] = self.arn().into();
        self.client.call(&API, operation, members).await
    }

    /// Returns the new certificate with its chain and ARN.
    pub async fn issue(
        &self,
        csr: &[u8],
        template_arn: &str,
        validity: &Value,
    ) -> anyhow::Result<Value> {
        let algorithm = &self.description["CertificateAuthorityConfiguration"]["SigningAlgorithm"];
        let members = json!({
            "Csr": super::input::blob(csr),
            "TemplateArn": template_arn,
            "Validity": validity,
            "SigningAlgorithm": algorithm,
            "ReturnValues": "CERTIFICATE",
        });
        self.call("IssueCertificate", members).await
    }

    pub async fn certificates(
        &self,
        mut members: Value,
        enough: usize,
    ) -> anyhow::Result<Vec<Value>> {
        members["CertificateAuthorityArn"] = self.arn().into();
        self.client
            .call_until(
                &keyward_api::admin::API,
                "ListCertificates",
                members,
                "Certificates",
                enough,
            )
            .await
    }
}

async fn set_status(ca: &Ca, status: &str, output: Output) -> anyhow::Result<()> {
    ca.call("UpdateCertificateAuthority", json!({"Status": status})).await?;
    output.line(&json!({"Arn": ca.arn(), "Status": status}), &format!("{} is {status}", ca.name()))
}

async fn show(ca: &Ca, only_pem: bool, output: Output) -> anyhow::Result<()> {
    let mut shown = with_id(ca.description.clone());
    if only_pem || (!shown["NotAfter"].is_null() && !ca.is_deleted()) {
        let Value::Object(members) =
            ca.call("GetCertificateAuthorityCertificate", json!({})).await?
        else {
            bail!("the agent sent no certificate")
        };
        members.into_iter().for_each(|(name, value)| shown[name] = value);
    }
    if only_pem {
        return output.print(&shown, || cell(&shown["Certificate"]));
    }
    shown["Tags"] = ca.call("ListTags", json!({})).await?["Tags"].take();
    let certificate = Certificate::parse(text(&shown["Certificate"]).as_bytes()).ok();
    let (configuration, crl) = (
        &shown["CertificateAuthorityConfiguration"],
        &shown["RevocationConfiguration"]["CrlConfiguration"],
    );
    let properties = [
        ("Name", ca.name().to_owned()),
        ("ARN", cell(&shown["Arn"])),
        ("Type", cell(&shown["Type"])),
        ("Status", cell(&shown["Status"])),
        (
            "Key",
            format!(
                "{}, signing with {}",
                cell(&configuration["KeyAlgorithm"]),
                cell(&configuration["SigningAlgorithm"])
            ),
        ),
        (
            "Subject",
            certificate
                .as_ref()
                .map(|certificate| certificate.subject.to_string())
                .unwrap_or_default(),
        ),
        (
            "Issuer",
            certificate
                .as_ref()
                .map(|certificate| certificate.issuer.to_string())
                .unwrap_or_default(),
        ),
        ("Expires", time_cell(&shown["NotAfter"])),
        ("Restorable until", time_cell(&shown["RestorableUntil"])),
        (
            "CRL",
            if crl["Enabled"] == true {
                format!("valid for {} days at a time", crl["ExpirationInDays"])
            } else {
                "disabled".into()
            },
        ),
        ("Tags", tags_cell(&shown["Tags"])),
    ];
    output.properties(&shown, &properties)
}

fn id(description: &Value) -> &str {
    text(&description["Arn"]).rsplit('/').next().unwrap_or("")
}

fn name(description: &Value) -> &str {
    text(&description["CertificateAuthorityConfiguration"]["Subject"]["CommonName"])
}

fn with_id(mut description: Value) -> Value {
    description["Id"] = id(&description).into();
    description
}
