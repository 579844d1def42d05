//! `keyward cert enroll` and `keyward cert renew`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use const_oid::db::rfc4519;
use jiff::Timestamp;
use keyward_base::files;
use keyward_base::sigv4::ENCODED;
use keyward_base::text::shell_word;
use keyward_client::enrollment::{CERTIFICATE, CHAIN, Enrollment, KeyPlace, RECORD, TPM_KEY};
use keyward_device::pkcs11::Pkcs11Settings;
use keyward_device::tpm::workload::TpmKey;
use keyward_device::workload::WorkloadKey;
use keyward_device::{CredentialSource, Device, Driver, KeyId};
use keyward_pki::algorithm::KeyAlgorithm;
use keyward_pki::certificate::Certificate;
use keyward_pki::general_name::GeneralName;
use keyward_pki::name::Name;
use keyward_pki::public_key::PublicKey;
use percent_encoding::utf8_percent_encode;
use serde_json::{Value, json};

use crate::cli::ca::Ca;
use crate::cli::client::text;
use crate::cli::{Client, Output, input};

const DEVICE_STATE: &str = ".keyward-device";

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
    /// Make the key in this token, such as pkcs11:token=web?module-path=/usr/lib/module.so
    #[arg(long, value_name = "URI")]
    token: Option<String>,
    /// The file with the token's PIN, unless the URI has a pin-source
    #[arg(long, value_name = "FILE", requires = "token")]
    pin_file: Option<PathBuf>,
    /// Make the key in this TPM: a device, a Unix socket or a TCTI
    #[arg(long, value_name = "DEVICE", num_args = 0..=1, default_missing_value = "/dev/tpmrm0")]
    tpm: Option<String>,
    /// The kind of key, such as RSA_2048
    #[arg(
        long,
        default_value = "EC_prime256v1",
        value_parser = |text: &str| input::one_of(KeyAlgorithm::ALL, text),
    )]
    key_algorithm: KeyAlgorithm,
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
    /// The agent's HTTP URL, which SDKs need since they cannot dial a socket
    #[arg(long, value_name = "URL", env = "AWS_ENDPOINT_URL")]
    endpoint_url: Option<String>,
}

#[derive(clap::Args)]
pub struct Renew {
    /// The directory that `cert enroll` filled
    #[arg(long)]
    dir: PathBuf,
    /// Renew even if more than a third of the certificate's life is left
    #[arg(long)]
    force: bool,
}

pub async fn enroll(arguments: Enroll, client: &Client, output: Output) -> anyhow::Result<()> {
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
    if let Some(taken) = [RECORD, CERTIFICATE, CHAIN, TPM_KEY]
        .iter()
        .map(|name| dir.join(name))
        .find(|path| path.exists())
    {
        bail!("{} exists; use `keyward cert renew`, or another directory", taken.display());
    }
    let id = KeyId::random();
    let token = arguments
        .token
        .as_deref()
        .map(|uri| token_settings(uri, arguments.pin_file.as_deref(), id))
        .transpose()?;
    let key = token.as_ref().map_or_else(
        || KeyPlace::Tpm(arguments.tpm.clone().unwrap_or_default()),
        |(_, uri)| KeyPlace::Token(uri.clone()),
    );
    let enrollment = Enrollment {
        dir,
        certificate_authority_arn: ca.arn().to_owned(),
        template_arn: super::template_arn(&arguments.template),
        validity: arguments.validity.clone(),
        key,
    };
    let config = config_lines(&arguments, &enrollment, client)?;
    files::create_dir(&enrollment.dir, files::PRIVATE_DIR)
        .with_context(|| format!("cannot make {}", enrollment.dir.display()))?;

    let device = token
        .map(|(settings, _)| {
            Device::start(
                "token",
                &Driver::Pkcs11(settings).into(),
                &enrollment.dir.join(DEVICE_STATE),
            )
        })
        .transpose()?;
    let public_key = match &device {
        Some(device) => device.generate_signing_key(id, arguments.key_algorithm).await?.public_key,
        None => generate_in_tpm(&enrollment, arguments.key_algorithm)?,
    };
    let issued = request(&enrollment, &ca, &subject, &names, &public_key).await;
    // A key without a certificate is of no use, and would be in the way of the next try.
    let removed = match &device {
        _ if issued.is_ok() => Ok(()),
        Some(device) => device.destroy(id).await.map_err(anyhow::Error::from),
        None => std::fs::remove_file(enrollment.path(TPM_KEY)).map_err(Into::into),
    };
    if let Some(device) = device {
        device.close().await;
        // The token worked, so there is no rejected PIN in it to remember.
        let _ = std::fs::remove_dir_all(enrollment.dir.join(DEVICE_STATE));
    }
    removed.unwrap_or_else(|error| {
        crate::cli::output::warn(&format!(
            "the new key {} was left behind: {error}",
            enrollment.key_name()
        ))
    });
    let issued = issued?;
    enrollment.write(RECORD, &format!("{:#}\n", json!(enrollment)), files::PUBLIC_FILE)?;
    let certificate = install(&enrollment, &issued)?;
    let shown = json!({
        "Serial": certificate.hex_serial(),
        "CertificateArn": issued["CertificateArn"],
        "Certificate": enrollment.path(CERTIFICATE),
        "PrivateKey": enrollment.key_name(),
        "Config": config,
    });
    output.print(&shown, || config.clone())
}

pub async fn renew(arguments: Renew, client: &Client, output: Output) -> anyhow::Result<()> {
    let enrollment = Enrollment::load(&arguments.dir)?;
    let path = enrollment.dir.join(CERTIFICATE);
    let old = Certificate::parse(&input::read(&path)?)
        .with_context(|| format!("cannot use {}", path.display()))?;
    let (start, end) = (old.validity.not_before, old.validity.not_after);
    let due = keyward_base::clock::add(end, end.duration_until(start) / 3);
    if Timestamp::now() < due && !arguments.force {
        return output.line(
            &json!({"Renewed": false, "Serial": old.hex_serial(), "DueAt": due.as_second()}),
            &format!("Not due until {due:.0}"),
        );
    }
    let ca = Ca::find(client, &enrollment.certificate_authority_arn).await?;
    // Otherwise a timer would undo a revocation.
    match &ca.certificates(json!({"Serial": old.hex_serial()}), 1).await?[..] {
        [record] if record["Status"] != "REVOKED" => {}
        _ => bail!(
            "the certificate {} is revoked, or unknown to its CA; enroll again with a new key",
            old.hex_serial()
        ),
    }
    let new = install(
        &enrollment,
        &request(
            &enrollment,
            &ca,
            &old.subject,
            &old.extensions.alternative_names()?,
            &old.public_key,
        )
        .await?,
    )?;
    output.line(
        &json!({"Renewed": true, "Serial": new.hex_serial()}),
        &format!("Renewed as {}, until {}", new.hex_serial(), new.validity.not_after),
    )
}

/// The settings that reach the token, and the URI that will name the key `id` in it.
fn token_settings(
    uri: &str,
    pin_file: Option<&Path>,
    id: KeyId,
) -> anyhow::Result<(Pkcs11Settings, String)> {
    let pin_file = pin_file.map(std::path::absolute).transpose()?;
    let settings = uri.parse().and_then(|uri| {
        Pkcs11Settings::new(uri, None, pin_file.clone().map(CredentialSource::File))
            .map_err(String::from)
    });
    let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
    let pin_source = pin_file.map(|file| {
        format!("pin-source={}", utf8_percent_encode(&file.to_string_lossy(), ENCODED))
            .replace("%2F", "/")
    });
    let query = [Some(query.to_owned()).filter(|query| !query.is_empty()), pin_source]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join("&");
    let separator = if path.ends_with([':', ';']) { "" } else { ";" };
    Ok((
        settings.map_err(|cause| anyhow!("--token: {cause}"))?,
        format!("{path}{separator}object=keyward-{id};type=private?{query}"),
    ))
}

fn generate_in_tpm(enrollment: &Enrollment, algorithm: KeyAlgorithm) -> anyhow::Result<PublicKey> {
    let access = enrollment.access();
    // Whoever has both this file and the TPM can use the key.
    enrollment.write(TPM_KEY, &TpmKey::generate(algorithm, &access)?, files::PRIVATE_FILE)?;
    WorkloadKey::named(&enrollment.key_name(), &access)?
        .public_key(&access)?
        .context("the key file has no public key")
}

fn config_lines(
    arguments: &Enroll,
    enrollment: &Enrollment,
    client: &Client,
) -> anyhow::Result<String> {
    let helper = std::env::current_exe()?.with_file_name("keyward-credential-helper");
    let flags = [
        ("--certificate", Some(enrollment.path(CERTIFICATE))),
        ("--intermediates", Some(enrollment.path(CHAIN))),
        ("--private-key", Some(enrollment.key_name())),
        ("--tpm-device", arguments.tpm.clone()),
        ("--trust-anchor-arn", Some(arguments.trust_anchor_arn.clone())),
        ("--profile-arn", Some(arguments.profile_arn.clone())),
        ("--role-arn", Some(arguments.role_arn.clone())),
        ("--endpoint", Some(format!("unix://{}", std::path::absolute(client.socket())?.display()))),
    ];
    let flags: String = flags
        .into_iter()
        .filter_map(|(flag, value)| Some(format!(" {flag} {}", shell_word(&value?))))
        .collect();
    let region = keyward_base::arn::Arn::parse(&arguments.trust_anchor_arn)
        .context("--trust-anchor-arn is not an ARN")?
        .region;
    let section: String =
        arguments
            .name
            .chars()
            .map(|character| {
                if character.is_alphanumeric() || "._-".contains(character) {
                    character
                } else {
                    '-'
                }
            })
            .collect();
    let mut lines = vec![
        format!("[profile {section}]"),
        format!("region = {region}"),
        format!(
            "credential_process = {} credential-process{flags}",
            shell_word(&helper.to_string_lossy())
        ),
    ];
    lines.extend(arguments.endpoint_url.iter().map(|url| format!("endpoint_url = {url}")));
    if lines.iter().any(|line| line.contains(char::is_control)) {
        bail!("a path, URL or ARN holds a control character");
    }
    Ok(lines.join("\n") + "\n")
}

async fn request(
    enrollment: &Enrollment,
    ca: &Ca,
    subject: &Name,
    names: &[GeneralName],
    public_key: &PublicKey,
) -> anyhow::Result<Value> {
    let csr = enrollment.sign_request(subject, names, public_key)?;
    let validity =
        input::validity(&enrollment.validity).map_err(|cause| anyhow!("the validity: {cause}"))?;
    ca.issue(&csr, &enrollment.template_arn, &validity).await
}

fn install(enrollment: &Enrollment, issued: &Value) -> anyhow::Result<Certificate> {
    enrollment.install(text(&issued["Certificate"]), text(&issued["CertificateChain"]))
}
