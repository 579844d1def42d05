//! `keyward user`.

use std::path::PathBuf;

use clap::Subcommand;
use keyward_api::admin::API;
use nix::unistd::{Group, User};
use serde_json::{Value, json};

use super::client::text;
use super::output::{cell, policy_cell, tags_cell, time_cell};
use super::{Client, Output, input};

const CHANGES: [&str; 7] =
    ["policy", "unix_user", "unix_group", "no_unix_user", "no_unix_group", "tags", "untag"];

#[derive(Subcommand)]
pub enum Command {
    /// Create a user, who can do nothing without a policy
    Create {
        name: String,
        /// An IAM policy document, or - for standard input
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        #[command(flatten)]
        unix: UnixIdentity,
        /// A tag, which policies see as aws:PrincipalTag/KEY
        #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = input::tag)]
        tags: Vec<Value>,
    },
    /// Change a user's policy, Unix identity or tags; its credentials stay
    Update(Update),
    /// List the users
    List,
    /// Show a user with its policy and the ids of its credentials
    Show { name: String },
    /// Delete a user and all its credentials
    Delete { name: String },
    /// Replace a user's policy
    SetPolicy {
        name: String,
        /// An IAM policy document, or - for standard input
        file: PathBuf,
    },
    /// Remove a user's policy
    ClearPolicy { name: String },
    /// Create an access key for AWS SDKs; its secret is shown only now
    AccessKey { name: String },
    /// Create a bearer token; it is shown only now
    Token {
        name: String,
        /// How long it lasts, and how much a renewal grants, such as 90m or 24h [default: for ever]
        #[arg(long, value_name = "DURATION", value_parser = input::duration)]
        ttl: Option<i64>,
        /// How long renewals can keep it alive [default: 768h, or the TTL if that is longer]
        #[arg(long, value_name = "DURATION", value_parser = input::duration)]
        max_ttl: Option<i64>,
    },
    /// Remove an access key or a token
    Revoke {
        name: String,
        /// The credential's id, as `user show` lists it
        id: String,
    },
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true).args(CHANGES))]
pub struct Update {
    name: String,
    /// An IAM policy document in place of the present one, or - for standard input
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    #[command(flatten)]
    unix: UnixIdentity,
    /// No Unix user acts as the user any more
    #[arg(long, conflicts_with = "unix_user")]
    no_unix_user: bool,
    /// No Unix group acts as the user any more
    #[arg(long, conflicts_with = "unix_group")]
    no_unix_group: bool,
    /// Add or replace a tag
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = input::tag)]
    tags: Vec<Value>,
    /// Remove a tag
    #[arg(long, value_name = "KEY")]
    untag: Vec<String>,
}

#[derive(clap::Args)]
pub struct UnixIdentity {
    /// Processes of this Unix user (a name or uid) act as the user on the socket
    #[arg(long, value_name = "USER", value_parser = uid)]
    unix_user: Option<u32>,
    /// Processes in this Unix group (a name or gid) act as the user on the socket
    #[arg(long, value_name = "GROUP", value_parser = gid)]
    unix_group: Option<u32>,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    let call = async |operation, name: &str, mut members: Value| {
        members["UserName"] = name.into();
        client.call(&API, operation, members).await
    };
    match command {
        Command::Create { name, policy, unix, tags } => {
            let policy = policy.as_deref().map(input::read_text).transpose()?;
            let user = call(
                "CreateUser",
                &name,
                json!({
                    "Policy": policy,
                    "UnixUid": unix.unix_user,
                    "UnixGid": unix.unix_group,
                    "Tags": tags,
                }),
            )
            .await?;
            output.line(&user, text(&user["Arn"]))
        }
        Command::Update(update) => {
            let members = json!({
                "Policy": update.policy.as_deref().map(input::read_text).transpose()?,
                "UnixUid": update.unix.unix_user,
                "UnixGid": update.unix.unix_group,
                "RemoveUnixUid": update.no_unix_user,
                "RemoveUnixGid": update.no_unix_group,
                "Tags": update.tags,
                "RemoveTags": update.untag,
            });
            output.line(
                &call("UpdateUser", &update.name, members).await?,
                &format!("Updated {}", update.name),
            )
        }
        Command::List => {
            let users = client.call_all(&API, "ListUsers", json!({}), "Users").await?;
            output.table(users, ["NAME", "POLICY", "UID", "GID", "CREATED"], |user| {
                let policy = if user["Policy"].is_null() { "no" } else { "yes" };
                [
                    cell(&user["UserName"]),
                    policy.into(),
                    cell(&user["UnixUid"]),
                    cell(&user["UnixGid"]),
                    time_cell(&user["CreatedAt"]),
                ]
            })
        }
        Command::Show { name } => show(&call("GetUser", &name, json!({})).await?, output),
        Command::Delete { name } => {
            output.line(&call("DeleteUser", &name, json!({})).await?, &format!("Deleted {name}"))
        }
        Command::SetPolicy { name, file } => output.line(
            &call("PutUserPolicy", &name, json!({"Policy": input::read_text(&file)?})).await?,
            &format!("Set the policy of {name}"),
        ),
        Command::ClearPolicy { name } => output.line(
            &call("DeleteUserPolicy", &name, json!({})).await?,
            &format!("Removed the policy of {name}"),
        ),
        Command::AccessKey { name } => {
            let key = call("CreateAccessKey", &name, json!({})).await?;
            output.properties(
                &key,
                &[
                    ("Access key id", cell(&key["AccessKeyId"])),
                    ("Secret access key", cell(&key["SecretAccessKey"])),
                ],
            )
        }
        Command::Token { name, ttl, max_ttl } => {
            let token =
                call("CreateToken", &name, json!({"TtlSeconds": ttl, "MaxTtlSeconds": max_ttl}))
                    .await?;
            output.properties(
                &token,
                &[
                    ("Token id", cell(&token["TokenId"])),
                    ("Token", cell(&token["Token"])),
                    ("Expires", expiry(&token)),
                ],
            )
        }
        Command::Revoke { name, id } => output.line(
            &call("DeleteCredential", &name, json!({"CredentialId": id})).await?,
            &format!("Revoked {id}"),
        ),
    }
}

fn show(user: &Value, output: Output) -> anyhow::Result<()> {
    let mut properties = vec![
        ("ARN", cell(&user["Arn"])),
        ("Created", time_cell(&user["CreatedAt"])),
        ("Unix uid", cell(&user["UnixUid"])),
        ("Unix gid", cell(&user["UnixGid"])),
        ("Tags", tags_cell(&user["Tags"])),
    ];
    for credential in user["Credentials"].as_array().into_iter().flatten() {
        let kind = if credential["Type"] == "TOKEN" { "Token" } else { "Access key" };
        properties.push((
            kind,
            format!(
                "{} (created {}, expires {})",
                cell(&credential["Id"]),
                time_cell(&credential["CreatedAt"]),
                expiry(credential)
            ),
        ));
    }
    properties.push(("Policy", policy_cell(&user["Policy"])));
    output.properties(user, &properties)
}

fn expiry(credential: &Value) -> String {
    if credential["ExpiresAt"].is_null() {
        "never".into()
    } else {
        time_cell(&credential["ExpiresAt"])
    }
}

fn uid(text: &str) -> Result<u32, String> {
    text.parse()
        .ok()
        .or_else(|| Some(User::from_name(text).ok()??.uid.as_raw()))
        .ok_or_else(|| "there is no such Unix user".into())
}

fn gid(text: &str) -> Result<u32, String> {
    text.parse()
        .ok()
        .or_else(|| Some(Group::from_name(text).ok()??.gid.as_raw()))
        .ok_or_else(|| "there is no such Unix group".into())
}
