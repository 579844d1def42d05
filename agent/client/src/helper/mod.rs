//! `keyward-credential-helper`: the commands, flags and output of AWS's `aws_signing_helper`.

mod flags;
mod identity;
mod imds;
mod inspect;
mod process;
mod refresh;
mod session;
mod update;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use flags::{CertificateFlags, KeyFlags, SessionFlags};
use session::Requester;

/// Gets short-lived AWS credentials for a certificate, from Keyward or IAM Roles Anywhere
#[derive(Parser)]
#[command(name = "keyward-credential-helper", args_override_self = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Print credentials for an AWS profile's credential_process
    CredentialProcess {
        #[command(flatten)]
        session: SessionFlags,
        /// Keep credentials in this private directory, and share them between runs
        #[arg(long, value_name = "DIR")]
        cache_dir: Option<PathBuf>,
    },
    /// Keep credentials fresh in the AWS credentials file
    Update {
        #[command(flatten)]
        session: SessionFlags,
        /// The section to write
        #[arg(long, default_value = "default")]
        profile: String,
        /// Write once and exit
        #[arg(
            long,
            action = clap::ArgAction::Set,
            num_args = 0..=1,
            require_equals = true,
            default_value_t,
            default_missing_value = "true",
        )]
        once: bool,
    },
    /// Serve credentials on loopback, as EC2's metadata service (IMDSv2) does
    Serve {
        #[command(flatten)]
        session: SessionFlags,
        /// 0 picks a free one
        #[arg(long, default_value_t = 9911)]
        port: u16,
        /// The IP TTL of replies
        #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u8).range(1..))]
        hop_limit: u8,
    },
    /// Sign a fixed string, to check a key
    SignString {
        #[command(flatten)]
        key: KeyFlags,
        #[arg(long, value_enum, default_value = "json")]
        format: inspect::Format,
        #[arg(long, default_value = "SHA256", value_parser = inspect::hash)]
        digest: keyward_pki::algorithm::Hash,
    },
    /// Describe a certificate, or list those that a PKCS#11 URI matches
    ReadCertificateData(CertificateFlags),
    /// Print the version
    Version,
}

pub fn command_line() -> clap::Command {
    Arguments::command()
}

/// Must be the first thing that the process does: it changes the environment.
pub fn run() -> ExitCode {
    keyward_device::tpm::silence_library();
    let outcome = match Arguments::try_parse() {
        Ok(Arguments { command: Some(command) }) => keyward_base::hardening::protect_memory()
            .and_then(|()| {
                Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
            })
            .and_then(|runtime| runtime.block_on(perform(command))),
        Ok(Arguments { command: None }) => Arguments::command().print_help().map_err(Into::into),
        Err(help) if !help.use_stderr() => help.print().map_err(Into::into),
        Err(mistake) => Err(anyhow::anyhow!(crate::redaction::usage_problem(&mistake))),
    };
    outcome.map_or_else(
        |error| {
            log(&format!("{error:#}"));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

async fn perform(command: Command) -> anyhow::Result<()> {
    let output = match command {
        Command::CredentialProcess { session, cache_dir } => {
            process::credentials(Requester::new(session)?, cache_dir.as_deref()).await?
        }
        Command::Update { session, profile, once } => {
            return update::run(Requester::new(session)?, &profile, once).await;
        }
        Command::Serve { session, port, hop_limit } => {
            return imds::serve(Requester::new(session)?, port, hop_limit).await;
        }
        Command::SignString { key, format, digest } => inspect::sign_string(&key, format, digest)?,
        Command::ReadCertificateData(flags) => inspect::certificate_data(&flags)?.into(),
        Command::Version => concat!(env!("CARGO_PKG_VERSION"), "\n").into(),
    };
    let mut stdout = std::io::stdout().lock();
    Ok(stdout.write_all(&output).and_then(|()| stdout.flush())?)
}

/// One line on standard error, in the form of Go's logger.
fn log(message: &str) {
    let _ = writeln!(
        std::io::stderr(),
        "{} {}",
        jiff::Timestamp::now().strftime("%Y/%m/%d %H:%M:%S"),
        keyward_base::text::printable(&crate::redaction::redact(message))
    );
}
