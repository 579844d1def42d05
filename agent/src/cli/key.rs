//! `keyward key`.

use std::time::Duration;

use anyhow::bail;
use clap::Subcommand;
use keyward_api::admin::API;
use serde_json::{Value, json};

use super::client::text;
use super::output::cell;
use super::progress::Progress;
use super::{Client, Output};

#[derive(Subcommand)]
pub enum Command {
    /// Make a wrapping key, which secrets pick as alias/NAME
    Create {
        name: String,
        /// The configured device to hold it [default: the agent's default]
        #[arg(long, value_name = "NAME")]
        device: Option<String>,
        /// A tag, for policies and retention rules
        #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = super::input::tag)]
        tags: Vec<Value>,
    },
    /// List the wrapping keys
    List,
    /// Replace a key's material, re-wrap its data keys, and destroy the old material
    Rotate {
        /// Its name, id or ARN
        key: String,
        /// Move it to this configured device
        #[arg(long, value_name = "NAME")]
        device: Option<String>,
        /// Return at once; the agent goes on by itself
        #[arg(long)]
        no_wait: bool,
    },
    /// Move every wrapping key, and so every secret, to another configured device
    Move {
        /// The device's name
        #[arg(long, value_name = "NAME")]
        to: String,
    },
    /// Stop all reads and writes of the secrets under a key
    Disable { key: String },
    /// Undo `disable`
    Enable { key: String },
    /// Destroy a key that no secret uses
    Delete { key: String },
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    let call = async |operation, key: &str| {
        client.following(key).call(&API, operation, json!({"KeyId": key})).await
    };
    match command {
        Command::Create { name, device, tags } => {
            let key = client
                .call(&API, "CreateKey", json!({"Name": name, "Device": device, "Tags": tags}))
                .await?;
            output.line(&key, text(&key["Arn"]))
        }
        Command::List => {
            let keys = client.call_all(&API, "ListKeys", json!({}), "Keys").await?;
            output.table(
                keys,
                ["ALIAS", "ID", "STATE", "VERSION", "DEVICE", "METHOD", "DATA KEYS"],
                |key| {
                    let member = |name| cell(&key[name]);
                    [
                        member("Alias"),
                        member("KeyId"),
                        state(key),
                        member("Version"),
                        member("Device"),
                        member("Method"),
                        member("DataKeys"),
                    ]
                },
            )
        }
        Command::Rotate { key, device, no_wait } => {
            client
                .following(&key)
                .call(&API, "RotateKey", json!({"KeyId": key, "Device": device}))
                .await?;
            let details = if no_wait {
                call("DescribeKey", &key).await?
            } else {
                wait_for_rotation(async || call("DescribeKey", &key).await).await?
            };
            output.line(
                &details,
                &format!(
                    "{} is at version {}, {}",
                    text(&details["Alias"]),
                    details["Version"],
                    state(&details)
                ),
            )
        }
        Command::Move { to } => move_all(&to, client, output).await,
        Command::Disable { key } => {
            output.line(&call("DisableKey", &key).await?, &format!("Disabled {key}"))
        }
        Command::Enable { key } => {
            output.line(&call("EnableKey", &key).await?, &format!("Enabled {key}"))
        }
        Command::Delete { key } => {
            output.line(&call("DeleteKey", &key).await?, &format!("Deleted {key}"))
        }
    }
}

async fn move_all(device: &str, client: &Client, output: Output) -> anyhow::Result<()> {
    let reply = client.call(&API, "MoveKeys", json!({"Device": device})).await?;
    let list = |name: &str| reply[name].as_array().into_iter().flatten();
    for arn in list("Moving").map(text) {
        wait_for_rotation(async || {
            client.following(arn).call(&API, "DescribeKey", json!({"KeyId": arn})).await
        })
        .await?;
    }
    let staying = list("Staying").map(|key| {
        format!(
            "{} stays in {}: {} ({})",
            text(&key["Name"]),
            key["Device"],
            text(&key["Reason"]),
            text(&key["Arn"])
        )
    });
    let lines = [format!(
        "{} wrapping key(s) are now in {device:?}; make it the default_device for new ones",
        list("Moving").count()
    )]
    .into_iter()
    .chain(staying);
    output.print(&reply, || {
        lines.map(|line| keyward_base::text::printable(&line) + "\n").collect::<String>()
    })
}

async fn wait_for_rotation(
    describe: impl AsyncFn() -> anyhow::Result<Value>,
) -> anyhow::Result<Value> {
    let (mut progress, mut pause) =
        (Progress::new("Re-wrapping data keys"), Duration::from_millis(25));
    loop {
        let key = describe().await?;
        let count = |name| key[name].as_u64().unwrap_or(0);
        progress
            .set(count("DataKeys").saturating_sub(count("DataKeysToRewrap")), count("DataKeys"));
        match key["RotationFailure"].as_str() {
            _ if key["Rotating"] != true => return Ok(key),
            _ if key["Enabled"] != true => {
                bail!("the key has been disabled; its rotation goes on once it is enabled")
            }
            Some(failure) => {
                bail!("the rotation is held up, and the agent keeps trying: {failure}")
            }
            None => tokio::time::sleep(pause).await,
        }
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}

fn state(key: &Value) -> String {
    match (key["Enabled"] == true, key["Rotating"] == true) {
        (false, _) => "disabled".into(),
        (true, true) => format!("rotating ({} to go)", key["DataKeysToRewrap"]),
        (true, false) => "enabled".into(),
    }
}
