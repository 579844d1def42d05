//! `keyward host join`.

use std::io::{BufRead, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use const_oid::db::rfc4519;
use keyward_api::aws::json_protocol::ErrorBody;
use keyward_base::files;
use keyward_base::invitation::Invitation;
use keyward_client::enrollment::{
    AWS_CONFIG, CA_BUNDLE, Enrollment, RECORD, Renewal, create_and_lock,
};
use keyward_client::http::Trust;
use keyward_device::tpm::attestation;
use keyward_device::workload::WorkloadKey;
use keyward_pki::name::Name;
use keyward_pki::pem::{self, Label};
use keyward_pki::public_key::PublicKey;
use keyward_pki::tpm::Credential;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::link::{Link, trust_bundle};
use crate::cli::address::Options;
use crate::cli::cert::new_key::KeyOptions;
use crate::cli::cert::profile::Profile;
use crate::cli::client::text;
use crate::cli::input::{self, blob};
use crate::cli::output::{Output, warn};

/// The codes by which the agent says that it has refused, and so has certified nothing.
const REFUSALS: [&str; 2] = ["AccessDeniedException", "ValidationException"];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("device").required(true).args(["token", "tpm", "file_key"]))]
pub struct Arguments {
    /// Where the certificate and the AWS profile go
    #[arg(long)]
    dir: PathBuf,
    #[command(flatten)]
    key: KeyOptions,
    /// Keep the key in a file, for a host that has no TPM or token
    #[arg(long)]
    file_key: bool,
    /// Read no invitation: this TPM is registered with the agent at --address
    #[arg(long, requires = "tpm")]
    registered: bool,
    /// A shell command for `cert renew` to run after each renewal
    #[arg(long, value_name = "COMMAND")]
    exec: Option<String>,
}

pub async fn run(arguments: Arguments, agent: &Options, output: Output) -> anyhow::Result<()> {
    let dir = std::path::absolute(&arguments.dir)?;
    let invitation = if arguments.registered { by_address(agent)? } else { read_invitation()? };
    let link = Link::new(
        &invitation.url,
        if invitation.roots.is_empty() { Trust::System } else { Trust::These(&invitation.roots) },
    )?;
    let mut key = arguments.key.plan(&dir)?;
    let _lock = create_and_lock(&dir)?;
    ensure!(
        !dir.join(AWS_CONFIG).exists(),
        "a host has joined in {} already; use `keyward cert renew`, or another directory",
        dir.display()
    );
    let unfinished = unfinished_join(&dir)?;
    let is_new = unfinished.is_none();
    let (place, public_key) = match (unfinished, key.obstacle()) {
        (Some((old, _)), _)
            if std::mem::discriminant(&old.key) != std::mem::discriminant(&key.place) =>
        {
            bail!(
                "a join was begun in {} with the key {}; finish it with the same options, or remove the directory",
                dir.display(),
                old.key_name()
            )
        }
        (Some((old, public_key)), _) => (old.key, public_key),
        (None, Some(taken)) => bail!("{} exists; use another directory", taken.display()),
        (None, None) => (key.place.clone(), key.make().await?),
    };
    let renewal = Renewal::AsHost {
        agent: invitation.url.clone(),
        public_key: pem::encode(Label::PublicKey, &public_key.to_der()),
    };
    let enrollment = Enrollment { dir, renewal, key: place, exec: arguments.exec };
    // Before the agent hears of the key, since only that key can finish the join.
    enrollment.save()?;

    let joined = join(&link, &invitation, &enrollment, &public_key).await;
    let is_refused = joined.as_ref().is_err_and(|error| {
        error.downcast_ref::<ErrorBody>().is_some_and(|body| REFUSALS.contains(&&*body.code))
    });
    if is_new {
        if is_refused {
            std::fs::remove_file(enrollment.path(RECORD))?;
        }
        key.finish(!is_refused).await;
    }
    let advice = if is_refused {
        "the agent has refused the host"
    } else {
        "the join is unfinished; run the same command again"
    };
    finish(&enrollment, &invitation, joined.context(advice)?, output)
}

fn read_invitation() -> anyhow::Result<Invitation> {
    let mut text = Zeroizing::new(String::new());
    if std::io::stdin().is_terminal() {
        warn("paste the invitation, and press Enter");
        while !text.contains(".end") && std::io::stdin().lock().read_line(&mut text)? > 0 {}
    } else {
        *text = input::read_text(Path::new("-"))?;
    }
    Invitation::decode(&text).map_err(|fault| anyhow!("standard input: {fault}"))
}

fn by_address(agent: &Options) -> anyhow::Result<Invitation> {
    let url =
        agent.address().context("--registered needs --address")?.trim_end_matches('/').to_owned();
    let read = |path| {
        pem::decode_all(Label::Certificate, &input::read(path)?)
            .with_context(|| format!("cannot use {}", path.display()))
    };
    Ok(Invitation {
        url,
        secret: None,
        roots: agent.ca_bundle().map(read).transpose()?.unwrap_or_default(),
    })
}

fn unfinished_join(dir: &Path) -> anyhow::Result<Option<(Enrollment, PublicKey)>> {
    if !dir.join(RECORD).exists() {
        return Ok(None);
    }
    let enrollment = Enrollment::load(dir)?;
    let Renewal::AsHost { public_key, .. } = &enrollment.renewal else { return Ok(None) };
    let public_key =
        PublicKey::from_der(&pem::decode_one(Label::PublicKey, public_key.as_bytes())?)?;
    Ok(Some((enrollment, public_key)))
}

async fn join(
    link: &Link,
    invitation: &Invitation,
    enrollment: &Enrollment,
    public_key: &PublicKey,
) -> anyhow::Result<Value> {
    let secret =
        json!(invitation.secret.as_ref().map(|secret| String::from_utf8_lossy(secret.expose())));
    // The invitation fixes the names, so those of the request count for nothing.
    let csr =
        enrollment.sign_request(&Name::build([(rfc4519::CN.into(), "host")])?, &[], public_key)?;
    let attestation = attest(link, &secret, enrollment).await?;
    link.call("JoinHost", json!({"Secret": secret, "Csr": blob(csr), "Attestation": attestation}))
        .await
}

/// `None` if the key is in no TPM, or in one that the agent has no reason to trust.
async fn attest(
    link: &Link,
    secret: &Value,
    enrollment: &Enrollment,
) -> anyhow::Result<Option<Value>> {
    let access = enrollment.key.access();
    let WorkloadKey::Tpm(key) = WorkloadKey::named(&enrollment.key_name(), &access)? else {
        return Ok(None);
    };
    let endorsements = match attestation::endorsements(None, &access) {
        Ok(found) => found,
        // The agent refuses the join if the invitation demands attestation.
        Err(error) => return Ok(not_attested(&format!("{error:#}"))),
    };
    let offered = endorsements.iter().map(|one| json!({"PublicArea": blob(&one.public_area), "Certificate": one.certificate.as_ref().map(blob)}));
    let members = json!({"Secret": secret, "EndorsementKeys": Vec::from_iter(offered), "AttestationKey": blob(attestation::attestation_key(&access)?)});
    let challenge = link.call("ChallengeHost", members).await?;
    let Some(chosen) = challenge["EndorsementKeyIndex"]
        .as_u64()
        .and_then(|index| endorsements.get(index as usize))
    else {
        return Ok(not_attested(text(&challenge["Reason"])));
    };
    let bytes = |name| {
        STANDARD.decode(text(&challenge[name])).context("the agent's challenge cannot be read")
    };
    let credential =
        Credential { blob: bytes("CredentialBlob")?, encrypted_seed: bytes("EncryptedSeed")? };
    let recovered = attestation::activate(chosen.kind, credential, &access)?;
    let certification = attestation::certify(&key, &bytes("Nonce")?, &access)?;
    Ok(Some(json!({
        "ChallengeId": challenge["ChallengeId"],
        "Secret": blob(recovered.expose()),
        "PublicArea": blob(certification.public_area),
        "Statement": blob(certification.statement),
        "Signature": blob(certification.signature),
    })))
}

fn not_attested(reason: &str) -> Option<Value> {
    warn(&format!("warning: the key will not count as attested: {reason}"));
    None
}

fn finish(
    enrollment: &Enrollment,
    invitation: &Invitation,
    reply: Value,
    output: Output,
) -> anyhow::Result<()> {
    // Those of the invitation have just verified the agent, and may have come from --ca-bundle.
    let roots: String =
        invitation.roots.iter().map(|der| pem::encode(Label::Certificate, der)).collect();
    if !roots.is_empty() {
        enrollment.write(CA_BUNDLE, &roots, files::PUBLIC_FILE)?;
    }
    let certificate =
        enrollment.install(text(&reply["Certificate"]), text(&reply["CertificateChain"]))?;
    let profile = Profile {
        section: "default",
        trust_anchor_arn: text(&reply["TrustAnchorArn"]),
        profile_arn: text(&reply["ProfileArn"]),
        role_arn: text(&reply["RoleArn"]),
        endpoint: &invitation.url,
        ca_bundle: trust_bundle(enrollment).map(|path| path.display().to_string()),
    };
    enrollment.write(AWS_CONFIG, &profile.text(enrollment)?, files::PUBLIC_FILE)?;
    let config = enrollment.path(AWS_CONFIG);
    let shown = json!({"Name": reply["Name"], "Attested": reply["Attested"], "Serial": certificate.hex_serial(), "RoleArn": reply["RoleArn"], "Config": config});
    let proof =
        if reply["Attested"] == true { ", with a key that is proven to be in the TPM" } else { "" };
    output.line(
        &shown,
        &format!("Joined as {}{proof}. SDKs need AWS_CONFIG_FILE={config}", text(&reply["Name"])),
    )
}
