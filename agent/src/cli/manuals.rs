//! `keyward manuals`: made from the same definitions as `--help`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use keyward_base::files;
use serde_json::json;

use super::Output;

pub fn run(dir: &Path, output: Output) -> anyhow::Result<ExitCode> {
    let write = |mut command: clap::Command| {
        let folder = |name: &str| {
            files::create_dir(&dir.join(name), files::PUBLIC_DIR).map(|()| dir.join(name))
        };
        let name = command.get_name().to_owned();
        clap_mangen::generate_to(command.clone(), folder("man1")?)?;
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut command, &name, folder(&shell.to_string())?)?;
        }
        std::io::Result::Ok(())
    };
    [super::Arguments::command(), keyward_client::helper::command_line()]
        .into_iter()
        .try_for_each(write)
        .with_context(|| format!("cannot write in {}", dir.display()))?;
    output.line(
        &json!({"Dir": dir.to_string_lossy()}),
        &format!("Wrote man1, bash, zsh and fish in {}", dir.display()),
    )?;
    Ok(ExitCode::SUCCESS)
}
