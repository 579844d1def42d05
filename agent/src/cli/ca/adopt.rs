//! `keyward ca adopt`.

use std::path::{Path, PathBuf};

use anyhow::bail;
use keyward_api::admin::API;
use keyward_device::pkcs11::workload::ObjectUri;
use keyward_pki::pem;
use serde_json::json;

use super::Ca;
use super::create::Common;
use crate::cli::client::text;
use crate::cli::{Client, input};

#[derive(clap::Args)]
pub struct Arguments {
    /// The key in the agent's device: pkcs11:object=LABEL, pkcs11:id=%01, handle:0x81000002 or a TSS2 file
    #[arg(long)]
    key: String,
    /// The CA's certificate, alone or with its chain
    #[arg(long, value_name = "FILE")]
    certificate: PathBuf,
    /// For a subordinate, the certificates above it, in any order
    #[arg(long, value_name = "FILE")]
    chain: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

pub async fn adopt(arguments: Arguments, client: &Client) -> anyhow::Result<Ca> {
    let is_file = !ObjectUri::is_one(&arguments.key) && !arguments.key.starts_with("handle:");
    let key = if is_file { input::read_text(Path::new(&arguments.key))? } else { arguments.key };
    if is_file && !pem::mentions(key.as_bytes(), "BEGIN TSS2 PRIVATE KEY") {
        bail!("the agent has no software keys; import the key into the token or TPM first");
    }
    let read = |path: &Path| input::read(path).map(input::blob);
    let members = json!({
        "Key": key,
        "Certificate": read(&arguments.certificate)?,
        "CertificateChain": arguments.chain.as_deref().map(read).transpose()?,
        "SigningAlgorithm": arguments.common.signing_algorithm,
        "RevocationConfiguration": arguments.common.revocation(),
        "Tags": arguments.common.tags(),
    });
    let adopted = client.call(&API, "AdoptCertificateAuthority", members).await?;
    Ca::find(client, text(&adopted["CertificateAuthorityArn"])).await
}
