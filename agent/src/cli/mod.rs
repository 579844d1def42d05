//! The `keyward` command. Those in `ClientCommand` are clients of the agent.

mod address;
mod audit;
mod backup;
mod bin;
mod ca;
mod cert;
mod client;
mod dev;
mod doctor;
mod findings;
mod host;
mod init;
mod input;
mod key;
mod kv;
mod logging;
mod manuals;
mod migrate;
mod output;
mod progress;
mod restore;
mod role;
mod run;
mod runtime;
mod secret;
mod serve;
mod status;
mod user;
mod value;
mod whoami;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use client::Client;
use keyward_base::hardening;
use output::Output;

#[derive(Parser)]
#[command(name = "keyward", version, about)]
struct Arguments {
    #[command(flatten)]
    agent: address::Options,
    /// Print JSON, for scripts
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the agent on a simulated device, for development and CI
    Dev(dev::Arguments),
    /// Run the agent
    Serve(serve::Arguments),
    /// Find tokens and TPMs, and write a configuration for one
    Init(init::Arguments),
    /// Check the configuration, devices and data without logging in, and say what to mend
    Doctor(doctor::Arguments),
    /// Verify a backup, and restore it into an unused data directory
    Restore(restore::Arguments),
    /// Move the data of a stopped agent from SQLite to PostgreSQL, and verify the copy
    Migrate(migrate::Arguments),
    /// Write man pages and shell completions into a directory
    Manuals { dir: PathBuf },
    /// Invite, join, list and revoke hosts
    #[command(subcommand)]
    Host(host::Command),
    /// Issue, renew, revoke and list certificates
    #[command(subcommand)]
    Cert(cert::Command),
    /// Start a program with secrets in its environment, or in files in memory
    Run(run::Arguments),
    #[command(flatten)]
    Client(ClientCommand),
}

#[derive(Subcommand)]
enum ClientCommand {
    /// Show the agent at a glance
    Status,
    /// Show whom the agent takes you for
    Whoami,
    /// Copy the database, the audit log and the buckets into one file, while serving
    Backup(backup::Arguments),
    /// Create and inspect certificate authorities
    #[command(subcommand)]
    Ca(ca::Command),
    /// Read, store, list and delete secrets
    #[command(subcommand)]
    Secret(secret::Command),
    /// Read, store and list KV secrets, or import them from Vault or OpenBao
    #[command(subcommand)]
    Kv(kv::Command),
    /// Manage the keys that wrap secrets
    #[command(subcommand)]
    Key(key::Command),
    /// Manage users, their policies and their credentials
    #[command(subcommand)]
    User(user::Command),
    /// Manage the roles that certificates can assume
    #[command(subcommand)]
    Role(role::RoleCommand),
    /// Manage the named policies that profiles limit sessions with
    #[command(subcommand)]
    Policy(role::PolicyCommand),
    /// List and restore what the Recycle Bin retains
    #[command(subcommand)]
    Bin(bin::Command),
    /// Check and read the audit log
    #[command(subcommand)]
    Audit(audit::Command),
}

/// Must be the first thing that the process does: it changes the environment.
pub fn run() -> ExitCode {
    if keyward_core::supervisor::is_this_process() {
        return keyward_core::supervisor::run();
    }
    let arguments = match parse() {
        Ok(arguments) => arguments,
        Err(error) => return usage_error(&error),
    };
    let output = Output { json: arguments.json };
    let protected = match arguments.command {
        // Its program would inherit the variable, and the limit on core dumps.
        Command::Run(_) => hardening::protect_memory_until_exec(),
        _ => {
            keyward_device::tpm::silence_library();
            hardening::protect_memory()
        }
    };
    let outcome = protected.and_then(|()| match arguments.command {
        Command::Dev(dev) => dev::run(dev, output),
        Command::Serve(serve) => serve::run(&serve),
        Command::Init(init) => init::run(&init, &arguments.agent.socket, output),
        Command::Doctor(doctor) => doctor::run(&doctor, output),
        Command::Restore(restore) => restore::run(&restore, output),
        Command::Migrate(migrate) => migrate::run(&migrate, output),
        Command::Manuals { dir } => manuals::run(&dir, output),
        Command::Host(command) => to_end(host::run(command, &arguments.agent, output)),
        Command::Cert(command) => to_end(cert::run(command, &arguments.agent, output)),
        Command::Run(program) => run::run(program, &arguments.agent.client()?),
        Command::Client(command) => to_end(run_client(command, &arguments.agent.client()?, output)),
    });
    outcome.unwrap_or_else(|error| {
        output::warn(&format!("{error:#}"));
        ExitCode::FAILURE
    })
}

fn parse() -> Result<Arguments, clap::Error> {
    let matches = Arguments::command().try_get_matches()?;
    let mut arguments = Arguments::from_arg_matches(&matches)?;
    arguments.agent.prefer_flags(&matches);
    Ok(arguments)
}

fn to_end(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<ExitCode> {
    runtime::block_on(command).map(|()| ExitCode::SUCCESS)
}

async fn run_client(command: ClientCommand, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        ClientCommand::Status => status::run(client, output).await,
        ClientCommand::Backup(arguments) => backup::run(&arguments, client, output).await,
        ClientCommand::Ca(command) => ca::run(command, client, output).await,
        ClientCommand::Whoami => whoami::run(client, output).await,
        ClientCommand::Secret(command) => secret::run(command, client, output).await,
        ClientCommand::Kv(command) => kv::run(command, client, output).await,
        ClientCommand::Key(command) => key::run(command, client, output).await,
        ClientCommand::User(command) => user::run(command, client, output).await,
        ClientCommand::Role(command) => role::run_role(command, client, output).await,
        ClientCommand::Policy(command) => role::run_policy(command, client, output).await,
        ClientCommand::Bin(command) => bin::run(command, client, output).await,
        ClientCommand::Audit(command) => audit::run(command, client, output).await,
    }
}

/// Prints help in full, and a mistake as one line like any other failure.
fn usage_error(error: &clap::Error) -> ExitCode {
    if !error.use_stderr()
        || error.kind() == clap::error::ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
    {
        error.exit();
    }
    output::warn(&keyward_client::redaction::usage_problem(error));
    ExitCode::from(2)
}
