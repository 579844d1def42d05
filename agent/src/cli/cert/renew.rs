//! `keyward cert renew`.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use keyward_base::{clock, files};
use keyward_client::enrollment::{CERTIFICATE, Enrollment, RECORD, Renewal, lock};
use keyward_pki::algorithm::Hash;
use keyward_pki::certificate::Certificate;
use serde_json::json;

use crate::cli::address::Options;
use crate::cli::ca::Ca;
use crate::cli::client::text;
use crate::cli::{Output, host, input};

/// It is there from before a new certificate is installed until the command has succeeded.
const EXEC_PENDING: &str = ".exec-pending";

#[derive(clap::Args)]
pub struct Arguments {
    /// The directory that `host join` or `cert enroll` filled
    #[arg(long)]
    dir: PathBuf,
    /// Renew even if it is not due
    #[arg(long)]
    force: bool,
    /// A shell command to run after a renewal; if it fails, the next run tries it again [default: the one given to `host join`]
    #[arg(long, value_name = "COMMAND")]
    exec: Option<String>,
}

pub async fn run(arguments: Arguments, agent: &Options, output: Output) -> anyhow::Result<()> {
    let enrollment = Enrollment::load(&arguments.dir)?;
    let _lock = lock(&enrollment.dir)?;
    let path = enrollment.dir.join(CERTIFICATE);
    let old = Certificate::parse(&input::read(&path)?)
        .with_context(|| format!("cannot use {}", path.display()))?;
    let exec = arguments
        .exec
        .as_ref()
        .map_or_else(|| stored_command(&enrollment), |given| Ok(Some(given)))?;
    let due = due_at(&old, &enrollment.renewal);
    if Timestamp::now() < due && !arguments.force {
        let shown = json!({"Renewed": false, "Serial": old.hex_serial(), "DueAt": due.as_second()});
        output.line(&shown, &format!("Not due until {due:.0}"))?;
    } else {
        let issued = match &enrollment.renewal {
            Renewal::AsHost { agent, .. } => host::renew(&enrollment, agent, &old).await?,
            Renewal::FromCa { certificate_authority_arn, template_arn, validity } => {
                let ca = Ca::find(&agent.client()?, certificate_authority_arn).await?;
                require_unrevoked(&ca, &old).await?;
                let csr = enrollment.sign_request(
                    &old.subject,
                    &old.extensions.alternative_names()?,
                    &old.public_key,
                )?;
                super::enroll::issue(&ca, &csr, template_arn, validity).await?
            }
        };
        exec.iter().try_for_each(|_| enrollment.write(EXEC_PENDING, "", files::PUBLIC_FILE))?;
        let new =
            enrollment.install(text(&issued["Certificate"]), text(&issued["CertificateChain"]))?;
        let shown = json!({"Renewed": true, "Serial": new.hex_serial()});
        output.line(
            &shown,
            &format!("Renewed as {}, until {}", new.hex_serial(), new.validity.not_after),
        )?;
    }
    exec.map_or(Ok(()), |command| run_if_pending(&enrollment, command))
}

/// With a third of its life left. A host's turn comes up to a sixth earlier, by its hash, so that
/// hosts which joined together do not renew together.
fn due_at(certificate: &Certificate, renewal: &Renewal) -> Timestamp {
    let (start, end) = (certificate.validity.not_before, certificate.validity.not_after);
    let lot = match renewal {
        Renewal::AsHost { .. } => Hash::Sha256.digest(certificate.as_der()).as_ref()[0],
        Renewal::FromCa { .. } => 0,
    };
    let back = end.duration_until(start);
    clock::add(end, back / 3 + back / (6 * 256) * i32::from(lot))
}

/// Otherwise a timer would undo a revocation.
async fn require_unrevoked(ca: &Ca, old: &Certificate) -> anyhow::Result<()> {
    match &ca.certificates(json!({"Serial": old.hex_serial()}), 1).await?[..] {
        [record] if record["Status"] != "REVOKED" => Ok(()),
        _ => bail!(
            "the certificate {} is revoked, or unknown to its CA; enroll again with a new key",
            old.hex_serial()
        ),
    }
}

/// Root must not run what the directory's user has written.
fn stored_command(enrollment: &Enrollment) -> anyhow::Result<Option<&String>> {
    let Some(command) = &enrollment.exec else { return Ok(None) };
    for path in [enrollment.dir.clone(), enrollment.dir.join(RECORD)] {
        ensure!(
            [0, nix::unistd::geteuid().as_raw()].contains(&path.metadata()?.uid()),
            "{} belongs to another user, whose command would be run; renew as that user, or give --exec",
            path.display()
        );
    }
    Ok(Some(command))
}

fn run_if_pending(enrollment: &Enrollment, command: &str) -> anyhow::Result<()> {
    let marker = enrollment.dir.join(EXEC_PENDING);
    if marker.exists() {
        // Standard output is for this command's own result.
        let status = Command::new("/bin/sh")
            .args(["-c", command])
            .stdin(Stdio::null())
            .stdout(std::io::stderr())
            .status();
        let status = status.context("cannot run /bin/sh")?;
        ensure!(
            status.success(),
            "the certificate is renewed, but the command after that failed ({status}); the next run tries it again"
        );
        std::fs::remove_file(marker)?;
    }
    Ok(())
}
