//! `keyward init`. It logs in to nothing, and replaces no file.

mod search;

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use keyward_base::files;
use keyward_base::files::AtomicFile;
use keyward_base::text::{printable, shell_word};
use keyward_core::keys::envelope::RecoveryKey;
use keyward_device::CredentialSource;
use search::Found;
use serde_json::json;

use super::Output;
use crate::config;
use crate::config::DEFAULT_FILE;

/// The name in the unit's `LoadCredential=`.
const CREDENTIAL: &str = "keyward-pin";

#[derive(clap::Args)]
pub struct Arguments {
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
    /// Only show what was found
    #[arg(long)]
    list: bool,
    /// Use a token of this PKCS#11 module, instead of searching
    #[arg(long, value_name = "FILE", conflicts_with_all = ["tpm", "search_dir"])]
    module: Option<PathBuf>,
    /// Look for known modules here, and nowhere else
    #[arg(long, value_name = "DIR", conflicts_with = "tpm")]
    search_dir: Vec<PathBuf>,
    /// The token, if there are several: its label, or its URI as --list shows it
    #[arg(long, conflicts_with = "tpm")]
    token: Option<String>,
    /// Use this TPM, a device or a TCTI, instead of searching
    #[arg(long, value_name = "DEVICE", num_args = 0..=1, default_missing_value = "/dev/tpmrm0")]
    tpm: Option<String>,
    /// The file with the PIN or owner password [default: the systemd credential keyward-pin]
    #[arg(long, value_name = "FILE")]
    pin_file: Option<PathBuf>,
    /// The public half of the offline recovery key
    #[arg(long, value_name = "FILE")]
    recovery_key: Option<PathBuf>,
    /// Where the agent keeps its data
    #[arg(long, value_name = "DIR", default_value = "/var/lib/keyward")]
    data_dir: PathBuf,
    /// The loopback address for SDKs, which cannot dial a socket
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8200")]
    listen: SocketAddr,
    /// Serve other machines over TLS on this address, such as 0.0.0.0:8443
    #[arg(long, value_name = "ADDRESS", requires = "tls_ca")]
    tls: Option<SocketAddr>,
    /// The name of the CA that issues the listener's certificate; it need not exist yet
    #[arg(long, value_name = "NAME", requires = "tls", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    tls_ca: Option<String>,
    /// A DNS name or IP address that clients connect to; invitations use the first [default: this machine's name]
    #[arg(long, value_name = "NAME", requires = "tls")]
    tls_name: Vec<String>,
    /// What Vault logins must sign as X-Vault-AWS-IAM-Server-ID [default: this machine's name]
    #[arg(long, value_name = "NAME", value_parser = config::iam_server_id)]
    iam_server_id: Option<String>,
}

pub fn run(arguments: &Arguments, socket: &Path, output: Output) -> anyhow::Result<ExitCode> {
    let path = &arguments.config;
    ensure!(
        arguments.list || path.symlink_metadata().is_err(),
        "{} exists; edit it, or name another file with --config",
        path.display()
    );
    ensure!(
        arguments.listen.ip().is_loopback(),
        "--listen must be a loopback address; other hosts need --tls"
    );
    let found = arguments.find()?;
    if arguments.list {
        let line = |device: &Found| {
            printable(&format!("{}: {}", device.description(), device.options())) + "\n"
        };
        output.print(&json!(found), || found.iter().map(line).collect::<String>())?;
        return Ok(ExitCode::SUCCESS);
    }
    let device = match &found[..] {
        [only] => only,
        [] => bail!(
            "found no TPM and no initialized token; name one with --module or --tpm, or try \
             `keyward dev`"
        ),
        several => bail!(
            "found several devices; pick one with {}",
            several.iter().map(Found::options).collect::<Vec<_>>().join(", or ")
        ),
    };
    let text = arguments.configuration(device, socket)?;
    let write = || {
        files::create_dir(std::path::absolute(path)?.parent().unwrap_or(path), files::PUBLIC_DIR)?;
        let mut file = AtomicFile::create(path, files::PUBLIC_FILE)?;
        file.write_all(text.as_bytes()).and_then(|()| file.commit_new())
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    output.print(&json!({"Config": path.to_string_lossy(), "Device": device}), || {
        arguments.next_steps(device)
    })?;
    Ok(ExitCode::SUCCESS)
}

impl Arguments {
    fn find(&self) -> anyhow::Result<Vec<Found>> {
        let tokens_in = |dirs: &[PathBuf]| -> Vec<Found> {
            search::modules_in(dirs)
                .iter()
                .flat_map(|module| search::or_warn(search::tokens(module)))
                .collect()
        };
        let mut found = match (&self.module, &self.tpm) {
            (Some(module), _) => search::tokens(module)?,
            (_, Some(device)) => search::tpm(device)?,
            _ if !self.search_dir.is_empty() => tokens_in(&self.search_dir),
            _ => search::tpm_devices()
                .iter()
                .flat_map(|device| search::or_warn(search::tpm(device)))
                .chain(tokens_in(&search::library_dirs()))
                .collect(),
        };
        if let Some(wanted) = &self.token {
            found.retain(|device| match device {
                Found::Token { label, uri, .. } => label == wanted || uri == wanted,
                Found::Tpm { .. } => false,
            });
            ensure!(
                !found.is_empty(),
                "found no token {wanted:?}; --list shows those that there are"
            );
        }
        Ok(found)
    }

    fn configuration(&self, device: &Found, socket: &Path) -> anyhow::Result<String> {
        let quoted = |text: &str| toml::Value::from(text).to_string();
        let file = |path: &Path| {
            anyhow::Ok(quoted(
                std::path::absolute(path)?
                    .to_str()
                    .with_context(|| format!("{} is not UTF-8", path.display()))?,
            ))
        };
        let credential = |stem: &str| match &self.pin_file {
            Some(path) => {
                CredentialSource::File(path.clone()).read()?;
                anyhow::Ok(format!("{stem}_file = {}\n", file(path)?))
            }
            None => Ok(format!("{stem}_credential = \"{CREDENTIAL}\"\n")),
        };
        let table = match device {
            Found::Token { uri, module, .. } => format!(
                "[devices.token]\npkcs11 = {}\nmodule = {}\n{}",
                quoted(uri),
                quoted(module),
                credential("pin")?
            ),
            Found::Tpm { device, has_owner_password: true, .. } => format!(
                "[devices.tpm]\ntpm = {}\n{}",
                quoted(device),
                credential("owner_password")?
            ),
            Found::Tpm { .. } if self.pin_file.is_some() => {
                bail!("the TPM has no owner password, so it needs no --pin-file")
            }
            Found::Tpm { device, .. } => format!("[devices.tpm]\ntpm = {}\n", quoted(device)),
        };
        let recovery = match &self.recovery_key {
            Some(path) => {
                RecoveryKey::read(path)
                    .with_context(|| format!("cannot use the recovery key {}", path.display()))?;
                format!("recovery_key = {}", file(path)?)
            }
            None => "# recovery_key = \"recovery.pub\"".into(),
        };
        Ok(format!(
            include_str!("template.toml"),
            data_dir = file(&self.data_dir)?,
            recovery = recovery,
            audit_bytes = self.audit_bytes(),
            table = table,
            iam_server_id = quoted(&self.iam_server_id.clone().unwrap_or_else(host_name)),
            socket = file(socket)?,
            plain = self.listen
        ) + &self.tls_table()?)
    }

    fn tls_table(&self) -> anyhow::Result<String> {
        let Some((address, ca)) = self.tls.zip(self.tls_ca.as_deref()) else {
            return Ok(String::new());
        };
        let names =
            if self.tls_name.is_empty() { vec![host_name()] } else { self.tls_name.clone() };
        let names =
            config::server_names(&names).map_err(|fault| anyhow::anyhow!("--tls-name {fault}"))?;
        let (ca, names) = (toml::Value::from(ca), toml::Value::from(names));
        Ok(format!("\n[listen.tls]\naddress = \"{address}\"\nca = {ca}\nnames = {names}\n"))
    }

    /// A quarter of the disk, within reason.
    fn audit_bytes(&self) -> u64 {
        let disk = std::path::absolute(&self.data_dir).and_then(|dir| files::disk_space(&dir));
        let megabytes = disk.map_or(u64::MAX, |disk| disk.total / 4 / 1_000_000);
        megabytes.clamp(200, 10_000) * 1_000_000
    }

    fn next_steps(&self, device: &Found) -> String {
        let (drop_in, needs_pin) = match device {
            Found::Tpm { has_owner_password, .. } => ("tpm.conf", *has_owner_password),
            Found::Token { module, .. } if module.ends_with("libsofthsm2.so") => {
                ("softhsm.conf", true)
            }
            Found::Token { .. } => ("usb-token.conf or network-hsm.conf", true),
        };
        let path = shell_word(&self.config.to_string_lossy());
        let mut lines = vec![format!("Wrote {path} for the {}. Next:", device.description())];
        if needs_pin && self.pin_file.is_none() {
            lines.push(format!("- Put its PIN in /etc/credstore/{CREDENTIAL}, with mode 0600."));
        }
        lines.push(format!(
            "- For systemd, copy {drop_in} from /usr/share/keyward/drop-ins/ to \
            /etc/systemd/system/keyward.service.d/, and run: systemctl daemon-reload"
        ));
        lines.push(format!("- Run: keyward doctor --config {path}"));
        lines.push(format!(
            "- Run: systemctl enable --now keyward, or keyward serve --config {path}"
        ));
        lines.extend(self.tls_ca.iter().map(|ca| {
            format!("- TLS starts once its CA exists. Run: keyward ca create {}", shell_word(ca))
        }));
        lines.iter().map(|line| printable(line) + "\n").collect()
    }
}

fn host_name() -> String {
    let name = nix::unistd::gethostname().unwrap_or_default();
    config::iam_server_id(&name.to_string_lossy()).unwrap_or_else(|_| "keyward".into())
}
