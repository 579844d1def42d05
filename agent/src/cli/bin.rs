//! `keyward bin`.

use clap::Subcommand;
use keyward_api::admin::API;
use keyward_core::retention::ResourceType;
use serde_json::json;

use super::client::text;
use super::output::{cell, time_cell};
use super::{Client, Output, input};

#[derive(Subcommand)]
pub enum Command {
    /// List what retention rules hold, oldest first
    List {
        /// SECRET, KV_SECRET, CERTIFICATE_AUTHORITY or KEY
        #[arg(
            long = "type",
            value_name = "TYPE",
            value_parser = |text: &str| input::one_of(ResourceType::ALL, text),
        )]
        resource_type: Option<ResourceType>,
    },
    /// Show one item, never its value
    Show { id: String },
    /// Bring an item back
    Restore {
        id: String,
        /// Restore it under this name; for KV, a path that starts with a mount's
        #[arg(long)]
        name: Option<String>,
    },
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::List { resource_type } => {
            let items = client
                .call_all(&API, "ListRetained", json!({"ResourceType": resource_type}), "Items")
                .await?;
            output.table(items, ["ID", "TYPE", "NAME", "VERSION", "DELETED", "UNTIL"], |item| {
                [
                    cell(&item["Id"]),
                    cell(&item["ResourceType"]),
                    cell(&item["Name"]),
                    cell(&item["Version"]),
                    time_cell(&item["DeletedAt"]),
                    time_cell(&item["ExpiresAt"]),
                ]
            })
        }
        Command::Show { id } => {
            let item = client.call(&API, "DescribeRetained", json!({"Id": id})).await?;
            let plain = [
                ("Type", "ResourceType"),
                ("Name", "Name"),
                ("Version", "Version"),
                ("Resource", "Resource"),
                ("Rule", "RuleId"),
            ]
            .map(|(label, member)| (label, cell(&item[member])));
            let times = [
                ("Deleted", "DeletedAt"),
                ("Retained until", "ExpiresAt"),
                ("Locked until", "LockedUntil"),
            ]
            .map(|(label, member)| (label, time_cell(&item[member])));
            output.properties(&item, &[&plain[..], &times].concat())
        }
        Command::Restore { id, name } => {
            let item =
                client.call(&API, "RestoreRetained", json!({"Id": id, "Name": name})).await?;
            let hint = if item["ResourceType"] == ResourceType::CertificateAuthority.name() {
                "; `keyward ca enable` lets it issue again"
            } else {
                ""
            };
            output.line(&json!([item]), &format!("Restored {}{hint}", text(&item["Name"])))
        }
    }
}
