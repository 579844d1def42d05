//! `keyward role` and `keyward policy`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use keyward_api::admin::API;
use keyward_api::vault::protocol::duration;
use serde_json::{Value, json};

use super::client::text;
use super::output::{cell, policy_cell, time_cell};
use super::{Client, Output, input};

#[derive(Subcommand)]
pub enum RoleCommand {
    /// Create a role, which holders of certificates can assume
    #[command(
        mut_arg("trust_policy", |flag| flag.required(true)),
        mut_arg("policy", |flag| flag.required(true)),
    )]
    Create(Role),
    /// Change a role; its sessions get the new policy at once
    Update(Role),
    /// List the roles
    List,
    /// Show a role with its policies
    Show { name: String },
    /// Delete a role and end its sessions
    Delete { name: String },
}

#[derive(clap::Args)]
pub struct Role {
    name: String,
    /// Who may assume it
    #[arg(long, value_name = "FILE")]
    trust_policy: Option<PathBuf>,
    /// What it may do
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The longest session, from 15m to 12h [default for a new role: 1h]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    max_session_duration: Option<i64>,
}

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Create or replace a named policy
    Put {
        name: String,
        /// An IAM policy document, or - for standard input
        file: PathBuf,
    },
    /// List the named policies
    List,
    /// Print a named policy
    Show { name: String },
    /// Delete a named policy and end the sessions that it limits
    Delete { name: String },
}

pub async fn run_role(command: RoleCommand, client: &Client, output: Output) -> anyhow::Result<()> {
    let put = async |operation, role: Role| {
        let read = |path: Option<&Path>| path.map(input::read_text).transpose();
        let members = json!({
            "Name": role.name,
            "TrustPolicy": read(role.trust_policy.as_deref())?,
            "Policy": read(role.policy.as_deref())?,
            "MaxSessionDuration": role.max_session_duration,
        });
        print_arn(&client.call(&API, operation, members).await?, output)
    };
    match command {
        RoleCommand::Create(role) => put("CreateRole", role).await,
        RoleCommand::Update(role) => put("UpdateRole", role).await,
        RoleCommand::List => {
            let roles = client.call_all(&API, "ListRoles", json!({}), "Roles").await?;
            output.table(roles, ["NAME", "CREATED", "ARN"], |role| {
                [cell(&role["Name"]), time_cell(&role["CreatedAt"]), cell(&role["Arn"])]
            })
        }
        RoleCommand::Show { name } => {
            let role = client.call(&API, "GetRole", json!({"Name": name})).await?;
            output.properties(
                &role,
                &[
                    ("ARN", cell(&role["Arn"])),
                    ("Created", time_cell(&role["CreatedAt"])),
                    (
                        "Longest session",
                        duration::format(role["MaxSessionDuration"].as_i64().unwrap_or(0)),
                    ),
                    ("Trust policy", policy_cell(&role["TrustPolicy"])),
                    ("Policy", policy_cell(&role["Policy"])),
                ],
            )
        }
        RoleCommand::Delete { name } => output.line(
            &client.call(&API, "DeleteRole", json!({"Name": name})).await?,
            &format!("Deleted {name}"),
        ),
    }
}

pub async fn run_policy(
    command: PolicyCommand,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    match command {
        PolicyCommand::Put { name, file } => print_arn(
            &client
                .call(&API, "PutPolicy", json!({"Name": name, "Policy": input::read_text(&file)?}))
                .await?,
            output,
        ),
        PolicyCommand::List => {
            let policies = client.call_all(&API, "ListPolicies", json!({}), "Policies").await?;
            output.table(policies, ["NAME", "ARN"], |policy| {
                [cell(&policy["Name"]), cell(&policy["Arn"])]
            })
        }
        PolicyCommand::Show { name } => {
            let policy = client.call(&API, "GetPolicy", json!({"Name": name})).await?;
            output.line(&policy, &policy_cell(&policy["Policy"]))
        }
        PolicyCommand::Delete { name } => output.line(
            &client.call(&API, "DeletePolicy", json!({"Name": name})).await?,
            &format!("Deleted {name}"),
        ),
    }
}

fn print_arn(reply: &Value, output: Output) -> anyhow::Result<()> {
    output.line(reply, text(&reply["Arn"]))
}
