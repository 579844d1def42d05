//! `keyward cert`.

mod enroll;
mod list;
pub mod new_key;
pub mod profile;
mod renew;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Subcommand;
use keyward_base::files;
use keyward_base::files::AtomicFile;
use keyward_pki::crl::RevocationReason;
use keyward_pki::serial::Serial;
use keyward_pki::template;
use keyward_pki::template::Template;
use serde_json::{Value, json};

use super::address::Options;
use super::ca::Ca;
use super::client::{if_found, text};
use super::{Client, Output, input};

#[derive(Subcommand)]
pub enum Command {
    /// Issue a certificate for a CSR
    Issue(Issue),
    /// Make a workload's key in a token or TPM, get its certificate, and print AWS config lines
    Enroll(Box<enroll::Enroll>),
    /// Renew a host's or an enrolled certificate if it is due
    Renew(renew::Arguments),
    /// Print a certificate that was issued earlier, with its chain
    Show(Named),
    /// Revoke a certificate, for good
    Revoke {
        #[command(flatten)]
        certificate: Named,
        /// Such as KEY_COMPROMISE, SUPERSEDED or CESSATION_OF_OPERATION
        #[arg(
            long,
            default_value = "UNSPECIFIED",
            value_parser = |text: &str| input::one_of(RevocationReason::ALL, text),
        )]
        reason: RevocationReason,
    },
    /// List issued certificates
    List(list::Arguments),
}

#[derive(clap::Args)]
pub struct Issue {
    /// The issuing CA, by name, id or ARN
    #[arg(long)]
    ca: String,
    /// The request in PEM or DER, or - for standard input
    #[arg(long, value_name = "FILE")]
    csr: PathBuf,
    /// Such as 12h, 90d or 1y
    #[arg(long, value_name = "TIME", default_value = "90d", value_parser = input::validity)]
    validity: Value,
    /// A template's name or ARN
    #[arg(long, default_value = template::DEFAULT)]
    template: String,
    /// Write the certificate and its chain here instead of printing them
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Named {
    /// Its serial number in hexadecimal, or its ARN
    certificate: String,
    /// Its issuer, by name, id or ARN [default: whichever CA issued it]
    #[arg(long)]
    ca: Option<String>,
}

pub async fn run(command: Command, agent: &Options, output: Output) -> anyhow::Result<()> {
    // A host renews with its certificate, and has no other credential.
    let client = || agent.client();
    match command {
        Command::Issue(arguments) => issue(arguments, &client()?, output).await,
        Command::Enroll(arguments) => enroll::run(*arguments, agent, output).await,
        Command::Renew(arguments) => renew::run(arguments, agent, output).await,
        Command::Show(named) => {
            let (ca, serial) = named.find(&client()?).await?;
            let certificate = get(&ca, serial).await?;
            output.print(&certificate, || full_chain(&certificate))
        }
        Command::Revoke { certificate, reason } => {
            let (ca, serial) = certificate.find(&client()?).await?;
            ca.call(
                "RevokeCertificate",
                json!({"CertificateSerial": serial.to_string(), "RevocationReason": reason}),
            )
            .await?;
            output.line(
                &json!({
                    "CertificateArn": arn(&ca, serial),
                    "Serial": serial.to_string(),
                    "RevocationReason": reason,
                }),
                &format!("Revoked {serial}"),
            )
        }
        Command::List(arguments) => list::run(arguments, &client()?, output).await,
    }
}

async fn issue(arguments: Issue, client: &Client, output: Output) -> anyhow::Result<()> {
    let csr = input::read(&arguments.csr)?;
    // Opened first, so that nothing is issued for a file that cannot be written.
    let file = arguments
        .out
        .as_deref()
        .map(|path| create_output(path).with_context(|| format!("cannot write {}", path.display())))
        .transpose()?;
    let template = template_arn(&arguments.template);
    let mut issued =
        Ca::find(client, &arguments.ca).await?.issue(&csr, &template, &arguments.validity).await?;
    let serial = text(&issued["CertificateArn"]).rsplit('/').next().unwrap_or("").to_owned();
    issued["Serial"] = serial.clone().into();
    let Some((mut file, path)) = file.zip(arguments.out) else {
        return output.print(&issued, || full_chain(&issued));
    };
    let written = file.write_all(full_chain(&issued).as_bytes()).and_then(|()| file.commit());
    written.with_context(|| {
        format!(
            "cannot write {}; get the certificate with `keyward cert show {serial}`",
            path.display()
        )
    })?;
    output.line(&issued, &format!("Issued {serial} to {}", path.display()))
}

fn template_arn(name: &str) -> String {
    Template::named(name).map_or_else(|| name.to_owned(), Template::arn)
}

/// A renewal replaces the old certificate, but a slip must not replace a key or anything else.
fn create_output(path: &Path) -> anyhow::Result<AtomicFile> {
    if let Ok(existing) = std::fs::metadata(path) {
        let is_replaceable = |content: String| {
            content.is_empty()
                || (content.contains("-----BEGIN CERTIFICATE-----")
                    && !content.contains("PRIVATE KEY"))
        };
        if !existing.is_file() || !input::read_text(path).is_ok_and(is_replaceable) {
            bail!("it exists and holds something other than certificates");
        }
    }
    Ok(AtomicFile::create(
        &path.canonicalize().unwrap_or_else(|_| path.to_owned()),
        files::PUBLIC_FILE,
    )?)
}

impl Named {
    async fn find(&self, client: &Client) -> anyhow::Result<(Ca, Serial)> {
        let (issuer, serial) = match self.certificate.split_once("/certificate/") {
            Some(_) if self.ca.is_some() => {
                bail!("a certificate's ARN already names its CA; leave out --ca")
            }
            Some((issuer, serial)) => (Some(issuer), serial),
            // `openssl x509 -serial` prints this prefix.
            None => (self.ca.as_deref(), self.certificate.trim_start_matches("serial=")),
        };
        let serial: Serial = serial.parse()?;
        for ca in candidates(client, issuer).await? {
            if issuer.is_some() || if_found(get(&ca, serial).await)?.is_some() {
                return Ok((ca, serial));
            }
        }
        bail!("no CA has issued a certificate with the serial number {serial}")
    }
}

/// The CA that was named, or else all that are not deleted.
async fn candidates(client: &Client, named: Option<&str>) -> anyhow::Result<Vec<Ca>> {
    match named {
        Some(name) => Ok(vec![Ca::find(client, name).await?]),
        None => Ok(Ca::all(client).await?.into_iter().filter(|ca| !ca.is_deleted()).collect()),
    }
}

async fn get(ca: &Ca, serial: Serial) -> anyhow::Result<Value> {
    ca.call("GetCertificate", json!({"CertificateArn": arn(ca, serial)})).await
}

fn arn(ca: &Ca, serial: Serial) -> String {
    format!("{}/certificate/{serial}", ca.arn())
}

fn full_chain(reply: &Value) -> String {
    [text(&reply["Certificate"]), text(&reply["CertificateChain"])].concat()
}
