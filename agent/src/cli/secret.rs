//! `keyward secret`. A value is never an argument, where other users could see it.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::Subcommand;
use keyward_api::secrets_manager::API;
use serde_json::json;

use super::client::{if_found, text};
use super::output::{cell, time_cell, warn};
use super::{Client, Output, input, value};

#[derive(Subcommand)]
pub enum Command {
    /// Print a secret's value, byte for byte
    Get {
        /// Its name or ARN
        secret: String,
        /// A staging label, such as AWSPREVIOUS [default: AWSCURRENT]
        #[arg(long, value_name = "LABEL")]
        stage: Option<String>,
        #[arg(long, value_name = "ID")]
        version_id: Option<String>,
        /// Print only this field of a value that is a JSON object
        #[arg(long, value_name = "NAME")]
        field: Option<String>,
    },
    /// Store a value, byte for byte, as a new secret or a new version
    Put(Put),
    /// Delete a secret, which can be restored until its recovery window ends
    Delete {
        /// Its name or ARN
        secret: String,
        /// The recovery window, from 7 to 30 [default: 30]
        #[arg(long, value_name = "DAYS")]
        recovery_days: Option<u32>,
        /// Delete it at once, unless a rule of the Recycle Bin retains it
        #[arg(long, conflicts_with = "recovery_days")]
        force: bool,
    },
    /// Undo a deletion within its recovery window
    Restore {
        /// Its name or ARN
        secret: String,
    },
    /// List the secrets
    List {
        /// Only those whose names start with this
        prefix: Option<String>,
        /// Include those that are scheduled for deletion
        #[arg(long)]
        deleted: bool,
    },
}

#[derive(clap::Args)]
pub struct Put {
    /// Its name or ARN
    secret: String,
    /// Where the value is [default: standard input]
    #[arg(long, value_name = "FILE", default_value = "-", hide_default_value = true)]
    file: PathBuf,
    /// Store it as SecretBinary even if it is UTF-8 text
    #[arg(long)]
    binary: bool,
    /// Its wrapping key, by name, id or ARN
    #[arg(long)]
    key: Option<String>,
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Get { secret, stage, version_id, field } => {
            let members =
                json!({"SecretId": secret, "VersionStage": stage, "VersionId": version_id});
            let reply = client.following(&secret).call(&API, "GetSecretValue", members).await?;
            let whole = value::of_secret(&reply)?;
            let Some(field) = field else {
                return output.print(&reply, || value::for_output(&whole));
            };
            let part = value::field(&whole, &field).with_context(|| secret.clone())?;
            output
                .print(&json!(String::from_utf8_lossy(part.expose())), || value::for_output(&part))
        }
        Command::Delete { secret, recovery_days, force } => {
            let members = json!({"SecretId": secret, "RecoveryWindowInDays": recovery_days, "ForceDeleteWithoutRecovery": force.then_some(true)});
            let reply = client.following(&secret).call(&API, "DeleteSecret", members).await?;
            let outlook = format!(
                "; `keyward secret restore` undoes that until {}",
                time_cell(&reply["DeletionDate"])
            );
            output.line(
                &reply,
                &format!("Deleted {}{}", text(&reply["Name"]), if force { "" } else { &outlook }),
            )
        }
        Command::Restore { secret } => {
            let reply = client
                .following(&secret)
                .call(&API, "RestoreSecret", json!({"SecretId": secret}))
                .await?;
            output.line(&reply, &format!("Restored {}", text(&reply["Name"])))
        }
        Command::Put(arguments) => put(arguments, client, output).await,
        Command::List { prefix, deleted } => {
            let filters: Vec<_> =
                prefix.iter().map(|prefix| json!({"Key": "name", "Values": [prefix]})).collect();
            let members =
                json!({"SortBy": "name", "IncludePlannedDeletion": deleted, "Filters": filters});
            output.table(
                client.call_all(&API, "ListSecrets", members, "SecretList").await?,
                ["NAME", "CHANGED", "NEXT ROTATION", "DELETED", "KEY", "DESCRIPTION"],
                |secret| {
                    let time = |name| time_cell(&secret[name]);
                    [
                        cell(&secret["Name"]),
                        time("LastChangedDate"),
                        time("NextRotationDate"),
                        time("DeletedDate"),
                        cell(&secret["KmsKeyId"]),
                        cell(&secret["Description"]),
                    ]
                },
            )
        }
    }
}

async fn put(arguments: Put, client: &Client, output: Output) -> anyhow::Result<()> {
    let Put { secret, file, binary, key, description } = arguments;
    if file == Path::new("-") && std::io::stdin().is_terminal() {
        warn("type the value, then Ctrl-D twice to end it without a line break");
    }
    let value = input::read(&file)?;
    let mut members = match std::str::from_utf8(&value) {
        Ok("") => bail!("the value is empty"),
        Ok(text) if !binary => json!({"SecretString": text}),
        _ => json!({"SecretBinary": input::blob(&value)}),
    };
    // PutSecretValue takes the fewest rights, but cannot set these two.
    let operation =
        if key.is_some() || description.is_some() { "UpdateSecret" } else { "PutSecretValue" };
    if operation == "UpdateSecret" {
        (members["KmsKeyId"], members["Description"]) = (key.into(), description.into());
    }
    let client = client.following(&secret);
    let call = async |operation, name_member: &str| {
        let mut members = members.clone();
        members[name_member] = secret.as_str().into();
        client.call(&API, operation, members).await
    };
    let stored = match call(operation, "SecretId").await {
        outcome if secret.starts_with("arn:") => outcome?,
        outcome => match if_found(outcome)? {
            Some(stored) => stored,
            None => call("CreateSecret", "Name").await?,
        },
    };
    output.line(
        &stored,
        &format!("Stored version {} of {}", text(&stored["VersionId"]), text(&stored["Name"])),
    )
}
