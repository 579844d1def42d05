//! `keyward audit`.

use clap::Subcommand;
use serde_json::json;

use super::client::text;
use super::{Client, Output};
use crate::services::admin::API;

#[derive(Subcommand)]
pub enum Command {
    /// Check the hash chain from the first line to the last that the agent wrote
    Verify,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    let Command::Verify = command;
    let log = client.call(&API, "VerifyAuditLog", json!({})).await?;
    output.line(
        &log,
        &format!(
            "The audit log is intact: {} records, last hash {}",
            log["Records"],
            text(&log["LastHash"])
        ),
    )
}
