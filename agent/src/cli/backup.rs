//! `keyward backup`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use keyward_api::admin::API;
use keyward_core::backup::Writer;
use serde_json::{Value, json};

use super::client::text;
use super::output::warn;
use super::progress::Progress;
use super::{Client, Output};

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to write it, with mode 0600
    file: PathBuf,
    /// Replace the file if it exists, once the new one is complete
    #[arg(long)]
    force: bool,
    /// Leave the audit log out, if it is large and kept elsewhere
    #[arg(long)]
    no_audit_log: bool,
}

pub async fn run(arguments: &Arguments, client: &Client, output: Output) -> anyhow::Result<()> {
    let (path, existing) = (&arguments.file, arguments.file.symlink_metadata().ok());
    if let Some(existing) = &existing {
        ensure!(existing.is_file(), "{} exists, and is not a regular file", path.display());
        ensure!(
            arguments.force || existing.len() == 0,
            "{} exists; choose another name, or give --force",
            path.display()
        );
    }
    let recovery = wait_for_recovery_copies(client).await?;
    let wanted = json!({"WithoutAuditLog": arguments.no_audit_log, "FetchedAtOnce": true});
    let backup = client.call(&API, "CreateBackup", wanted).await?;
    let written = async {
        let (writer, bytes) = fetch(&backup, path, client).await?;
        let file = writer.finish()?;
        if existing.is_some() { file.commit() } else { file.commit_new() }?;
        anyhow::Ok(bytes)
    }
    .await;
    // If this fails, the agent drops its copy by itself.
    let _ = client
        .call(&API, "DeleteBackup", json!({"Id": backup["Id"], "Saved": written.is_ok()}))
        .await;
    let bytes = written.with_context(|| format!("cannot write {}", path.display()))?;

    let summary = format!("Wrote {} ({bytes} bytes). ", path.display());
    let outlook = match recovery["DataKeysWithoutCopy"].as_u64() {
        None => "There is no recovery key, so only the present devices can open its secrets.",
        Some(0) => "The recovery key opens all of its secrets.",
        Some(count) => {
            warn(&format!(
                "{count} data key(s) have no recovery copy: {}",
                text(&recovery["Failure"])
            ));
            "The recovery key opens only some of its secrets."
        }
    };
    output.line(
        &json!({"File": path.to_string_lossy(), "Bytes": bytes, "Recovery": recovery}),
        &(summary + outlook),
    )
}

/// A recovery key that has just been added does not cover everything yet.
async fn wait_for_recovery_copies(client: &Client) -> anyhow::Result<Value> {
    let mut progress = Progress::if_slow("Making recovery copies");
    loop {
        let recovery = client.call(&API, "GetStatus", json!({})).await?["Recovery"].take();
        let count = |name| recovery[name].as_u64().unwrap_or(0);
        if count("DataKeysWithoutCopy") == 0 || !recovery["Failure"].is_null() {
            return Ok(recovery);
        }
        progress
            .set(count("DataKeys").saturating_sub(count("DataKeysWithoutCopy")), count("DataKeys"));
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn fetch(
    backup: &Value,
    path: &std::path::Path,
    client: &Client,
) -> anyhow::Result<(Writer, u64)> {
    let created_at = Timestamp::from_second(backup["CreatedAt"].as_f64().unwrap_or(0.0) as i64)?;
    let mut writer = Writer::create(path, text(&backup["Account"]).to_owned(), created_at)?;
    let parts = backup["Parts"].as_array().context("the agent's reply has no parts")?;
    let size = |part: &Value| part["Bytes"].as_u64().unwrap_or(0);
    let (mut progress, mut done, total) =
        (Progress::if_slow("Copying bytes"), 0, parts.iter().map(size).sum());
    for (index, part) in parts.iter().enumerate() {
        let next = async |offset| {
            if offset >= size(part) {
                return Ok(Vec::new());
            }
            let piece = client
                .call(
                    &API,
                    "ReadBackup",
                    json!({"Id": backup["Id"], "Part": index, "Offset": offset}),
                )
                .await?;
            let bytes = STANDARD.decode(text(&piece["Data"]))?;
            done += bytes.len() as u64;
            progress.set(done, total);
            Ok(bytes)
        };
        writer.add(text(&part["Name"]), next).await?;
    }
    ensure!(done == total, "the agent sent {done} of {total} bytes");
    Ok((writer, total))
}
