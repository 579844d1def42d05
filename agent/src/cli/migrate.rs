//! `keyward migrate`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use keyward_base::files;
use keyward_store::{self, DataDir, MOVED_FILE};
use serde_json::json;

use super::progress::Progress;
use super::{Output, input};
use crate::config::{Config, DEFAULT_ACCOUNT, DEFAULT_FILE};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration of the stopped agent, with `database` naming an empty database
    #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
    /// Instead, a directory of `keyward dev`
    #[arg(long, requires = "database", conflicts_with = "config")]
    dir: Option<PathBuf>,
    /// The database for that directory
    #[arg(long, value_name = "URL", requires = "dir", conflicts_with = "config")]
    database: Option<String>,
}

pub fn run(arguments: &Arguments, output: Output) -> anyhow::Result<ExitCode> {
    let (dir, settings, account) = match arguments.dir.clone().zip(arguments.database.as_deref()) {
        Some((dir, url)) => (dir, input::database(url)?, DEFAULT_ACCOUNT.to_owned()),
        None => {
            let config = Config::load(&arguments.config)?;
            let settings = config.database.with_context(|| {
                format!("set `database` in {} first", arguments.config.display())
            })?;
            (config.data_dir, settings, config.account)
        }
    };
    ensure!(dir.is_dir(), "there is no data directory {}", dir.display());
    let dir = DataDir::lock(&dir).context("the agent must be stopped")?;
    let mut progress = Progress::new("Copying rows");
    let moved = keyward_store::move_to_postgres(&dir, &settings, &account, &mut |done, total| {
        progress.set(done, total)
    });
    drop(progress);
    let returned = files::give_to_owner(dir.path());
    let rows = moved.with_context(|| format!("cannot migrate to the {settings}"))?;
    returned.context("cannot give the new files to the directory's owner")?;
    let summary = match rows {
        Some(rows) => format!("Copied and verified {rows} rows in the {settings}"),
        None => format!("The data is already in the {settings}"),
    };
    let advice = format!(
        "Once the agent serves from there, delete {}",
        dir.path().join(MOVED_FILE).display()
    );
    output.line(&json!({"Rows": rows.unwrap_or(0)}), &format!("{summary}. {advice}"))?;
    Ok(ExitCode::SUCCESS)
}
