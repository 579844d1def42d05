//! `keyward cert enroll`.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use const_oid::db::rfc4519;
use keyward_client::enrollment::{CERTIFICATE, Enrollment, Renewal, create_and_lock};
use keyward_client::http::Endpoint;
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use serde_json::{Value, json};

use super::new_key::KeyOptions;
use super::profile::Profile;
use crate::cli::address::Options;
use crate::cli::ca::Ca;
use crate::cli::client::text;
use crate::cli::{Client, Output, input};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("device").required(true).args(["token", "tpm"]))]
pub struct Enroll {
    /// The workload's name, which becomes the certificate's common name
    name: String,
    /// The issuing CA, by name, id or ARN
    #[arg(long)]
    ca: String,
    /// Where the certificate and the record for renewals go
    #[arg(long)]
    dir: PathBuf,
    #[command(flatten)]
    key: KeyOptions,
    /// An organizational unit for the subject
    #[arg(long = "ou", value_name = "UNIT")]
    units: Vec<String>,
    /// A DNS name for the certificate
    #[arg(long, value_name = "NAME")]
    dns: Vec<String>,
    /// A URI for the certificate, such as a SPIFFE id
    #[arg(long)]
    uri: Vec<String>,
    /// Such as 12h, 30d or 1y
    #[arg(
        long,
        value_name = "TIME",
        default_value = "30d",
        value_parser = |text: &str| input::validity(text).map(|_| text.to_owned()),
    )]
    validity: String,
    /// A template's name or ARN
    #[arg(long, default_value = "EndEntityClientAuthCertificate")]
    template: String,
    /// The trust anchor, for the config lines
    #[arg(long, value_name = "ARN")]
    trust_anchor_arn: String,
    /// The profile, for the config lines
    #[arg(long, value_name = "ARN")]
    profile_arn: String,
    /// The role, for the config lines
    #[arg(long, value_name = "ARN")]
    role_arn: String,
    /// The agent's URL for the config lines, which SDKs need since they cannot dial a socket
    #[arg(long, value_name = "URL", env = "AWS_ENDPOINT_URL")]
    endpoint_url: Option<String>,
}

pub async fn run(arguments: Enroll, agent: &Options, output: Output) -> anyhow::Result<()> {
    let client = &agent.client()?;
    let units = arguments.units.iter().map(|unit| (rfc4519::OU.into(), unit.as_str()));
    let subject = Name::build(units.chain([(rfc4519::CN.into(), arguments.name.as_str())]))?;
    let names: Vec<_> = arguments
        .dns
        .iter()
        .cloned()
        .map(GeneralName::Dns)
        .chain(arguments.uri.iter().cloned().map(GeneralName::Uri))
        .collect();
    let (ca, dir) = (Ca::find(client, &arguments.ca).await?, std::path::absolute(&arguments.dir)?);
    let mut key = arguments.key.plan(&dir)?;
    let template_arn = super::template_arn(&arguments.template);
    let renewal = Renewal::FromCa {
        certificate_authority_arn: ca.arn().to_owned(),
        template_arn: template_arn.clone(),
        validity: arguments.validity.clone(),
    };
    let enrollment = Enrollment { dir, renewal, key: key.place.clone(), exec: None };
    let config = config_lines(&arguments, &enrollment, client, agent.ca_bundle())?;

    let _lock = create_and_lock(&enrollment.dir)?;
    if let Some(taken) = key.obstacle() {
        bail!("{} exists; use `keyward cert renew`, or another directory", taken.display());
    }
    let public_key = key.make().await?;
    let issued = async {
        let csr = enrollment.sign_request(&subject, &names, &public_key)?;
        issue(&ca, &csr, &template_arn, &arguments.validity).await
    }
    .await;
    key.finish(issued.is_ok()).await;
    let issued = issued?;
    enrollment.save()?;
    let certificate =
        enrollment.install(text(&issued["Certificate"]), text(&issued["CertificateChain"]))?;
    let shown = json!({
        "Serial": certificate.hex_serial(),
        "CertificateArn": issued["CertificateArn"],
        "Certificate": enrollment.path(CERTIFICATE),
        "PrivateKey": enrollment.key_name(),
        "Config": config,
    });
    output.print(&shown, || config.clone())
}

pub async fn issue(
    ca: &Ca,
    csr: &[u8],
    template_arn: &str,
    validity: &str,
) -> anyhow::Result<Value> {
    let validity = input::validity(validity).map_err(|cause| anyhow!("the validity: {cause}"))?;
    ca.issue(csr, template_arn, &validity).await
}

fn config_lines(
    arguments: &Enroll,
    enrollment: &Enrollment,
    client: &Client,
    given_bundle: Option<&Path>,
) -> anyhow::Result<String> {
    let endpoint =
        match (arguments.endpoint_url.clone().filter(|url| !url.is_empty()), client.endpoint()) {
            (Some(url), _) => url,
            (None, Endpoint::Socket(path)) => {
                format!("unix://{}", std::path::absolute(path)?.display())
            }
            (None, remote) => remote.to_string(),
        };
    let bundle = client.ca_bundle().or(given_bundle).filter(|_| endpoint.starts_with("https://"));
    let is_plain = |character: char| character.is_alphanumeric() || "._-".contains(character);
    let profile = Profile {
        section: &format!(
            "profile {}",
            arguments.name.replace(|character| !is_plain(character), "-")
        ),
        trust_anchor_arn: &arguments.trust_anchor_arn,
        profile_arn: &arguments.profile_arn,
        role_arn: &arguments.role_arn,
        endpoint: &endpoint,
        ca_bundle: bundle
            .map(std::path::absolute)
            .transpose()?
            .map(|path| path.display().to_string()),
    };
    profile.text(enrollment)
}
