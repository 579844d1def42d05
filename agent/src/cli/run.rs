//! `keyward run`: fetches every secret, and then becomes the program.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::io::{ErrorKind, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, ensure};
use keyward_base::secret::SecretBytes;
use keyward_client::credentials::TOKEN_VARIABLE;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde_json::json;

use super::output::warn;
use super::{Client, runtime, value};

/// What Linux allows one variable, with its name.
const MAX_VARIABLE_BYTES: usize = (128 << 10) - 2;

#[derive(clap::Args)]
pub struct Arguments {
    /// Set a variable to a secret: NAME=secret:ID[#FIELD] or NAME=kv:PATH[#FIELD]
    #[arg(long = "env", value_name = "NAME=SOURCE", value_parser = binding)]
    variables: Vec<Binding>,
    /// Put a secret in a private file in memory, and set the variable NAME to its path
    #[arg(long = "file", value_name = "NAME=SOURCE", value_parser = binding)]
    files: Vec<Binding>,
    /// The program and its arguments, after --
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

#[derive(Clone)]
struct Binding {
    name: String,
    source: Source,
    field: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Secret(String),
    Kv(String),
}

pub fn run(arguments: Arguments, client: &Client) -> anyhow::Result<ExitCode> {
    let Arguments { variables, files, command } = arguments;
    let bindings: Vec<_> = variables.iter().chain(&files).collect();
    let values = runtime::block_on(fetch_all(&bindings, client))?;
    let (program, words) = command.split_first().context("there is no program")?;
    let (mut command, mut open_files) = (Command::new(program), Vec::new());
    // Only these commands read it. AWS's variables stay, since the program may need them itself.
    command.args(words).env_remove(TOKEN_VARIABLE);
    for Binding { name, .. } in &variables {
        let bytes = values[name].expose();
        let fits = !bytes.contains(&0) && name.len() + bytes.len() <= MAX_VARIABLE_BYTES;
        ensure!(
            fits,
            "{name}: its value has a zero byte or is too long for a variable; use --file"
        );
        command.env(name, OsStr::from_bytes(bytes));
    }
    for Binding { name, .. } in &files {
        let file = in_memory(&values[name])
            .with_context(|| format!("{name}: cannot make a file in memory"))?;
        command.env(name, format!("/dev/fd/{}", file.as_raw_fd()));
        open_files.push(file);
    }
    let error = command.exec();
    warn(&format!("cannot run {}: {error}", program.display()));
    // As a shell reports it.
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
}

/// By the variable's name. Each secret is read once, so that its fields are of one version.
async fn fetch_all(
    bindings: &[&Binding],
    client: &Client,
) -> anyhow::Result<BTreeMap<String, SecretBytes>> {
    let (mut fetched, mut values) = (BTreeMap::new(), BTreeMap::new());
    for Binding { name, source, field } in bindings {
        ensure!(!values.contains_key(name), "{name} is given twice");
        if !fetched.contains_key(source) {
            fetched.insert(source, fetch(source, client).await.with_context(|| name.clone())?);
        }
        let whole = &fetched[source];
        let part =
            field.as_ref().map_or_else(|| Ok(whole.clone()), |field| value::field(whole, field));
        values.insert(name.clone(), part.with_context(|| name.clone())?);
    }
    Ok(values)
}

async fn fetch(source: &Source, client: &Client) -> anyhow::Result<SecretBytes> {
    match source {
        Source::Secret(id) => {
            let api = &keyward_api::secrets_manager::API;
            value::of_secret(
                &client.following(id).call(api, "GetSecretValue", json!({"SecretId": id})).await?,
            )
        }
        Source::Kv(path) => super::kv::read(client, path, None).await,
    }
}

/// It has no name in any directory, cannot be changed, and ends with the last process that has it open.
fn in_memory(value: &SecretBytes) -> anyhow::Result<File> {
    let mut file = File::from(memfd_create("keyward-secret", MFdFlags::MFD_ALLOW_SEALING)?);
    file.set_permissions(Permissions::from_mode(0o400))?;
    file.write_all(value.expose())?;
    file.rewind()?;
    let seals = SealFlag::F_SEAL_WRITE
        | SealFlag::F_SEAL_GROW
        | SealFlag::F_SEAL_SHRINK
        | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(file)
}

fn binding(text: &str) -> Result<Binding, &'static str> {
    let expected = "expected NAME=secret:ID[#FIELD] or NAME=kv:PATH[#FIELD]";
    let (name, reference) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or(expected)?;
    let (place, field) =
        reference.split_once('#').map_or((reference, None), |(place, field)| (place, Some(field)));
    let source = match place.split_once(':').filter(|(_, id)| !id.is_empty() && field != Some("")) {
        Some(("secret", id)) => Source::Secret(id.into()),
        Some(("kv", path)) => Source::Kv(path.into()),
        _ => return Err(expected),
    };
    Ok(Binding { name: name.into(), source, field: field.map(str::to_owned) })
}
