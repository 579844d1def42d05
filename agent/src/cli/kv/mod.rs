//! `keyward kv`. A value is never an argument, where other users could see it.

mod import;
pub mod remote;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Subcommand;
use keyward_base::secret::SecretBytes;
use keyward_base::text::printable;
use serde_json::json;
use serde_json::value::RawValue;

use super::output::warn;
use super::{Client, Output, input, value};

#[derive(Subcommand)]
pub enum Command {
    /// Print a secret's data as JSON, or one field of it
    Get {
        /// Its path with its mount's, such as secret/app/db
        path: String,
        /// Print only this field, byte for byte
        #[arg(long, value_name = "NAME")]
        field: Option<String>,
        /// [default: the current one]
        #[arg(long, value_name = "NUMBER")]
        version: Option<u32>,
    },
    /// Store a JSON object as a secret's new version
    Put(Put),
    /// List the secrets and folders in a folder
    List {
        /// The folder with its mount, such as secret/app
        path: String,
    },
    /// Copy a KV version 2 mount from a running Vault or OpenBao, with its versions and metadata
    Import(import::Import),
}

#[derive(clap::Args)]
pub struct Put {
    /// Its path with its mount's, such as secret/app/db
    path: String,
    /// Where the data is [default: standard input]
    #[arg(long, value_name = "FILE", default_value = "-", hide_default_value = true)]
    file: PathBuf,
    /// Take the input as text, and store it as the version's only field
    #[arg(long, value_name = "NAME")]
    field: Option<String>,
    /// Write only if this is the current version; 0 means that there is none
    #[arg(long, value_name = "NUMBER")]
    cas: Option<u32>,
}

pub async fn run(command: Command, client: &Client, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Get { path, field, version } => {
            let data = read(client, &path, version).await?;
            let Some(field) = field else {
                // Not through a parser, which would round long numbers.
                let json = keyward_base::text::printable_json(
                    String::from_utf8_lossy(data.expose()).into_owned(),
                );
                return super::output::write((json + "\n").as_bytes()).map(drop);
            };
            let part = value::field(&data, &field).context(path)?;
            output
                .print(&json!(String::from_utf8_lossy(part.expose())), || value::for_output(&part))
        }
        Command::Put(arguments) => put(arguments, client, output).await,
        Command::List { path } => {
            let mut vault = client.vault().await?;
            let (mount, folder) = vault.locate(&path).await?;
            let names = vault.list(&mount, &folder).await?;
            output.print(&json!(names), || {
                names.iter().map(|name| printable(name) + "\n").collect::<String>()
            })
        }
        Command::Import(arguments) => import::run(arguments, client, output).await,
    }
}

/// The data as JSON text.
pub async fn read(
    client: &Client,
    path: &str,
    version: Option<u32>,
) -> anyhow::Result<SecretBytes> {
    let mut vault = client.vault().await?;
    let (mount, key) = vault.locate(path).await?;
    let data = vault.data(&mount, &key, version.map(i64::from)).await?;
    Ok(data
        .with_context(|| format!("there is no secret at {path}, or that version of it is deleted"))?
        .into_bytes()
        .into())
}

async fn put(
    Put { path, file, field, cas }: Put,
    client: &Client,
    output: Output,
) -> anyhow::Result<()> {
    if file == Path::new("-") && std::io::stdin().is_terminal() {
        warn("type the data, then Ctrl-D twice to end it without a line break");
    }
    let text = zeroize::Zeroizing::new(input::read_text(&file)?);
    ensure!(!text.is_empty(), "the input is empty");
    // The parser's message could quote a value.
    let data = RawValue::from_string(
        field.map_or_else(|| text.to_string(), |name| json!({name: *text}).to_string()),
    );
    let advice = "the input is not a JSON object; give --field to store it as text";
    let data = data.map_err(|fault| {
        anyhow::anyhow!("{advice} (line {}, column {})", fault.line(), fault.column())
    })?;
    ensure!(data.get().starts_with('{'), advice);
    let mut vault = client.vault().await?;
    let (mount, key) = vault.locate(&path).await?;
    let written = vault.write(&mount, &key, &data, cas).await?;
    output.line(&written, &format!("Stored version {} of {path}", written["version"]))
}
