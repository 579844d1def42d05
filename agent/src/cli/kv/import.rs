//! `keyward kv import`. It only reads from the source.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, bail};
use keyward_api::admin::API;
use keyward_api::aws::json_protocol::ErrorBody;
use keyward_base::bounded::SecretBlob;
use keyward_client::http::Endpoint;
use keyward_core::kv::Settings;
use keyward_core::kv::import::{ImportKey, ImportState};
use serde::Serialize;
use serde_json::json;

use super::remote::{Refused, Vault};
use crate::cli::output::warn;
use crate::cli::progress::Progress;
use crate::cli::{Client, Output, input};

/// Values are sent together up to this size, which leaves room for base64 within a body's limit.
const BATCH_BYTES: usize = 512 * 1024;
const MAX_FOLDER_BYTES: usize = 4096;

#[derive(clap::Args)]
pub struct Import {
    /// The source server, such as https://vault.example.com:8200
    #[arg(long, value_name = "URL")]
    from: String,
    /// A file with a token that may list and read the mount, or - for standard input
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,
    /// The mount's path on the source
    #[arg(long, value_name = "PATH", default_value = "secret")]
    mount: String,
    /// The mount's path here; it is made if need be [default: the same]
    #[arg(long, value_name = "PATH")]
    to: Option<String>,
    /// The certificates that verify the source [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The namespace on the source
    #[arg(long, value_name = "NAME")]
    namespace: Option<String>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct Summary {
    copied: u64,
    up_to_date: u64,
    /// By key, the deleted versions, whose data the source will not give out.
    without_data: BTreeMap<String, Vec<i64>>,
    /// By key, why it was not copied.
    skipped: BTreeMap<String, String>,
}

struct Importer<'a> {
    source: Vault,
    client: &'a Client,
    from: &'a str,
    to: &'a str,
    summary: Summary,
}

pub async fn run(arguments: Import, client: &Client, output: Output) -> anyhow::Result<()> {
    let endpoint =
        Endpoint::parse(&arguments.from, arguments.ca_file.as_deref().into()).context("--from")?;
    let token = zeroize::Zeroizing::new(input::read_text(&arguments.token_file)?);
    let (from, to) = (
        arguments.mount.trim_matches('/'),
        arguments.to.as_deref().unwrap_or(&arguments.mount).trim_matches('/'),
    );
    let source = Vault::with_token(&endpoint, token.trim(), arguments.namespace.as_deref())?;
    let mut importer = Importer { source, client, from, to, summary: Summary::default() };

    importer.copy_mount().await?;
    let (paths, mut progress) = (importer.find_keys().await?, Progress::new("Copying keys"));
    for (done, path) in paths.iter().enumerate() {
        progress.set(done as u64, paths.len() as u64);
        match importer.copy_key(path).await {
            // The refusal of one key, by either side, does not concern the others.
            Err(error) if error.is::<ErrorBody>() || error.is::<Refused>() => {
                drop(importer.summary.skipped.insert(path.clone(), error.to_string()))
            }
            outcome => outcome
                .with_context(|| format!("stopped at {path}; run the command again to go on"))?,
        }
    }
    drop(progress);
    report(&importer.summary, output)
}

impl Importer<'_> {
    async fn copy_mount(&mut self) -> anyhow::Result<()> {
        let description = self.source.describe_mount(self.from).await.context("the source")?;
        let settings = self.source.settings(self.from).await.context("the source")?;
        let mut agent = self.client.vault().await?;
        agent.ensure_mount(self.to, &description).await?;
        match agent.settings(self.to).await? {
            same if same == settings => {}
            unset if unset == Settings::default() => agent.set_settings(self.to, settings).await?,
            _ => warn(&format!(
                "{}/config differs from the source's, and was left as it is",
                self.to
            )),
        }
        Ok(())
    }

    async fn find_keys(&mut self) -> anyhow::Result<Vec<String>> {
        let (mut folders, mut paths, mut progress) =
            (vec![String::new()], Vec::new(), Progress::new("Listing folders"));
        let mut listed = 0;
        while let Some(folder) = folders.pop() {
            progress.set(listed, listed + folders.len() as u64 + 1);
            if folder.len() > MAX_FOLDER_BYTES {
                bail!("the source's folders go deeper than any path can");
            }
            let names = match self.source.list(self.from, &folder).await {
                Err(error) if error.is::<Refused>() && !folder.is_empty() => {
                    self.summary.skipped.insert(folder, error.to_string());
                    continue;
                }
                names => names.context("the source")?,
            };
            for name in names {
                if name.ends_with('/') { &mut folders } else { &mut paths }
                    .push(format!("{folder}{name}"));
            }
            listed += 1;
        }
        paths.sort();
        Ok(paths)
    }

    /// The newest data goes first, so that a key is of use as soon as it exists.
    async fn copy_key(&mut self, path: &str) -> anyhow::Result<()> {
        let Some((metadata, versions)) = self.source.history(self.from, path).await? else {
            return Ok(());
        };
        let mut request = ImportKey {
            mount: self.to.to_owned(),
            path: path.to_owned(),
            metadata,
            versions,
            values: None,
        };
        let before = self.send(&mut request).await?;
        let (mut batch_bytes, mut unreadable, mut is_changed) =
            (0, Vec::new(), !before.is_up_to_date);
        for number in before.missing.into_iter().rev() {
            let Some(data) = self.source.data(self.from, path, Some(number)).await? else {
                unreadable.insert(0, number);
                continue;
            };
            if batch_bytes > 0 && batch_bytes + data.len() > BATCH_BYTES {
                self.send(&mut request).await?;
                batch_bytes = 0;
            }
            (batch_bytes, is_changed) = (batch_bytes + data.len(), true);
            request
                .values
                .get_or_insert_default()
                .insert(number, SecretBlob(data.into_bytes().into()));
        }
        if is_changed {
            request.values.get_or_insert_default();
            self.send(&mut request).await?;
        }
        *if is_changed { &mut self.summary.copied } else { &mut self.summary.up_to_date } += 1;
        self.summary
            .without_data
            .extend(Some((path.to_owned(), unreadable)).filter(|(_, numbers)| !numbers.is_empty()));
        Ok(())
    }

    /// Sends the request, and takes the values out of it.
    async fn send(&self, request: &mut ImportKey) -> anyhow::Result<ImportState> {
        let reply = self.client.call(&API, "ImportKvSecret", json!(request)).await?;
        request.values = None;
        Ok(serde_json::from_value(reply)?)
    }
}

fn report(summary: &Summary, output: Output) -> anyhow::Result<()> {
    let mut lines =
        vec![format!("Copied {} keys; {} were up to date", summary.copied, summary.up_to_date)];
    lines.extend(summary.without_data.iter().map(|(path, numbers)| {
        format!(
            "{path}: versions \
        {numbers:?} are deleted on the source; undelete them there and import again to get their \
        data"
        )
    }));
    lines.extend(summary.skipped.iter().map(|(path, why)| format!("{path}: {why}")));
    output.print(&json!(summary), || {
        lines.iter().map(|line| keyward_base::text::printable(line) + "\n").collect::<String>()
    })?;
    if !summary.skipped.is_empty() {
        bail!("{} keys were not copied", summary.skipped.len());
    }
    Ok(())
}
