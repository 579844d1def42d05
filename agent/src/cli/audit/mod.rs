//! `keyward audit`.

mod tail;

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Subcommand;
use keyward_api::admin::API;
use keyward_api::admin::audit::VerifiedLog;
use keyward_pki::pem;
use keyward_pki::pem::Label;
use keyward_pki::public_key::PublicKey;
use keyward_store::audit;
use keyward_store::audit::{Expectations, Head};
use serde_json::{Value, json};

use super::output::{cell, time_cell};
use super::{Client, Output, input};

#[derive(Subcommand)]
pub enum Command {
    /// Check the hash chain and its signed checkpoints
    Verify(Verify),
    /// Print the latest records; each filter takes a part of the member's text
    Tail(tail::Arguments),
    /// Put on record that lines are lost, as `status` reports, so that `verify` starts after them
    AcceptLoss,
    /// Print the public keys that have signed checkpoints, to keep on another machine
    Keys,
}

#[derive(clap::Args)]
pub struct Verify {
    /// Start at this line, since those before it have been archived
    #[arg(long, value_name = "LINE")]
    from: Option<u64>,
    /// A line and hash from an earlier run, which the log must still have
    #[arg(long, value_name = "LINE:HASH")]
    expect: Vec<Head>,
    /// Check the files in this directory, without the agent
    #[arg(long, requires = "keys")]
    dir: Option<PathBuf>,
    /// With --dir: the output of `audit keys`
    #[arg(long, value_name = "FILE", requires = "dir")]
    keys: Option<PathBuf>,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Verify(arguments) => verify(arguments, client, output).await,
        Command::Tail(arguments) => tail::run(arguments, client, output).await,
        Command::AcceptLoss => {
            let accepted = client.call(&API, "AcceptAuditLoss", json!({})).await?;
            output.line(
                &accepted,
                &format!("The audit log now records this loss: {}", cell(&accepted["Loss"])),
            )
        }
        Command::Keys => {
            let keys = client.call(&API, "ListAuditKeys", json!({})).await?["Keys"].take();
            let block = |key: &Value| {
                format!("Made at {}\n{}", time_cell(&key["CreatedAt"]), cell(&key["PublicKey"]))
            };
            output.print(&keys, || {
                keys.as_array().into_iter().flatten().map(block).collect::<String>()
            })
        }
    }
}

async fn verify(arguments: Verify, client: &Client, output: Output) -> anyhow::Result<()> {
    let Verify { from, expect, dir, keys } = arguments;
    let log = match dir.zip(keys) {
        None => {
            let expect: Vec<_> = expect.iter().map(Head::to_string).collect();
            client.call(&API, "VerifyAuditLog", json!({"From": from, "Expect": expect})).await?
        }
        Some((dir, file)) => {
            let keys = pem::decode_all(Label::PublicKey, &input::read(&file)?)
                .and_then(|all| all.iter().map(|der| PublicKey::from_der(der)).collect());
            let keys = keys.with_context(|| format!("cannot use {}", file.display()))?;
            let is_anchored = !expect.is_empty();
            let verified = audit::verify(
                &dir,
                &Expectations { from, known: expect, keys, ..Default::default() },
            )?;
            ensure!(
                is_anchored || verified.checkpoints > 0,
                "the log in {} has no checkpoint, so anyone could have written it; give --expect",
                dir.display()
            );
            json!(VerifiedLog::from(verified))
        }
    };
    let summary = format!(
        "The audit log is intact: {} records, signed through line {}; it ends with {0}:{}",
        log["Records"],
        log["SignedThrough"],
        cell(&log["LastHash"])
    );
    let start = log["FirstLine"].as_u64().filter(|first| *first > 1);
    let lost = log["LostLines"].as_u64().filter(|count| *count > 0);
    let sentences = [
        Some(summary),
        start.map(|first| format!("Checking began at line {first}")),
        lost.map(|count| format!("It lacks {count} line(s) after an accepted loss")),
    ];
    output.line(&log, &Vec::from_iter(sentences.into_iter().flatten()).join(". "))
}
