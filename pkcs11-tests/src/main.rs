//! Qualifies a PKCS#11 token or a TPM for Keyward, through the agent's own device code.
//!
//! It uses only keys that it makes, under random ids, and destroys them before it exits.

mod checks;
mod report;
mod subject;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgGroup, Parser, ValueEnum};
use keyward_device::WrapMethod;
use report::Report;
use subject::Subject;
use tokio::signal::unix::{SignalKind, signal};

#[derive(Parser)]
#[command(version, about, group(ArgGroup::new("device").required(true)))]
struct Arguments {
    /// The token's RFC 7512 URI, such as 'pkcs11:token=NAME?module-path=/path/to/module.so'
    #[arg(long, group = "device")]
    uri: Option<String>,
    /// A TPM's path or TCTI, such as /dev/tpmrm0
    #[arg(long, group = "device")]
    tpm: Option<String>,
    /// A throwaway simulated device
    #[arg(long, group = "device", value_enum)]
    simulator: Option<Simulator>,
    /// The token's PIN, or the TPM's owner password
    #[arg(long, value_name = "FILE", conflicts_with = "simulator")]
    pin_file: Option<PathBuf>,
    /// As `wrapping` in the agent's configuration
    #[arg(long, value_name = "METHOD", conflicts_with = "tpm")]
    wrapping: Option<WrapMethod>,
    /// As `token_picks_iv` in the agent's configuration
    #[arg(long, conflicts_with = "tpm")]
    token_picks_iv: bool,
    /// As `private_public_keys` in the agent's configuration
    #[arg(long, conflicts_with = "tpm")]
    private_public_keys: bool,
    /// Where a rejected PIN is remembered [default: under ~/.local/state/keyward-pkcs11-tests]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Simulator {
    Softhsm,
    Swtpm,
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("pkcs11-tests: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> anyhow::Result<bool> {
    let mut subject = Subject::open(arguments)?;
    let mut report = Report::new(arguments.json);
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let finished = tokio::select! {
            () = checks::run_all(&mut subject, &mut report) => true,
            _ = interrupt.recv() => false,
            _ = terminate.recv() => false,
        };
        if !finished {
            report.add::<()>("runs to the end", Err(anyhow::anyhow!("interrupted")));
        }
        report.add("leaves none of its keys behind", subject.clean_up().await);
        Ok(report.finish())
    })
}
