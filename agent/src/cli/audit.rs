//! `keyward audit`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Subcommand;
use keyward_api::admin::API;
use keyward_api::admin::audit::VerifiedLog;
use keyward_base::text::{printable, printable_json};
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
    Tail(Tail),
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

#[derive(clap::Args)]
pub struct Tail {
    /// How many
    #[arg(
        short = 'n',
        long,
        default_value_t = 20,
        value_parser = clap::value_parser!(u16).range(1..=10_000),
    )]
    lines: u16,
    /// Such as user/alice
    #[arg(long)]
    caller: Option<String>,
    /// Such as secret:prod/
    #[arg(long)]
    resource: Option<String>,
    /// Such as GetSecretValue
    #[arg(long)]
    action: Option<String>,
    /// Only those with this outcome
    #[arg(long, value_parser = ["started", "success", "denied", "error"])]
    outcome: Option<String>,
    /// Go on printing new ones; with --json, one object to a line
    #[arg(short, long)]
    follow: bool,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Verify(arguments) => verify(arguments, client, output).await,
        Command::Tail(arguments) => tail(arguments, client, output).await,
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
    output.line(&log, &summary)
}

async fn tail(arguments: Tail, client: &Client, output: Output) -> anyhow::Result<()> {
    let Tail { lines, caller, resource, action, outcome, follow } = arguments;
    let mut request = json!({
        "Caller": caller,
        "Resource": resource,
        "Action": action,
        "Outcome": outcome,
        "Limit": lines,
    });
    loop {
        let reply = client.call(&API, "ReadAuditLog", request.clone()).await?;
        let records = reply["Records"].as_array().into_iter().flatten();
        if !follow {
            return output.print(&reply["Records"], || records.map(line).collect::<String>());
        }
        // Following would otherwise show little but itself.
        let others = records.filter(|record| {
            record["action"] != "keyward:ReadAuditLog" || record["outcome"] != "success"
        });
        let text: String = others
            .map(
                |record| {
                    if output.json { printable_json(format!("{record}\n")) } else { line(record) }
                },
            )
            .collect();
        if !super::output::write(text.as_bytes())? {
            return Ok(());
        }
        (request["After"], request["Limit"]) = (reply["Through"].clone(), 1000.into());
    }
}

fn line(record: &Value) -> String {
    let members = ["seq", "time", "outcome", "caller", "action", "resource", "error"]
        .map(|member| cell(&record[member]));
    printable(members.join(" ").trim_end()) + "\n"
}
