//! What `dev` makes on first use, and makes again if it has been removed.

use std::path::Path;
use std::{fs, io};

use anyhow::Context;
use keyward_api::admin::API;
use keyward_base::files;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::cli::Client;
use crate::cli::ca::{Ca, create};
use crate::cli::client::{if_found, text};

const STATE_FILE: &str = "dev.json";
const ADMINISTRATOR: &str = "dev-admin";
const TLS_AUTHORITY: &str = "Keyward dev TLS";
/// A region of its own, so that the CA does not show up among the user's.
const TLS_REGION: &str = "keyward-dev-1";

/// What a later run needs in order to offer the same variables.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Saved {
    pub port: u16,
    pub tls_port: u16,
    pub access_key_id: String,
    pub secret_access_key: String,
    pub token_id: String,
    pub token: String,
}

impl Saved {
    pub fn load(dir: &Path) -> anyhow::Result<Self> {
        let path = dir.join(STATE_FILE);
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            content => keyward_base::json::parse(&content?).with_context(|| {
                format!("{} is damaged; delete it to get new credentials", path.display())
            }),
        }
    }

    pub fn store(&self, dir: &Path) -> anyhow::Result<()> {
        Ok(files::write_atomically(
            &dir.join(STATE_FILE),
            &serde_json::to_vec(self)?,
            files::PRIVATE_FILE,
        )?)
    }
}

pub async fn administrator(client: &Client, saved: &mut Saved) -> anyhow::Result<()> {
    let named = || json!({"UserName": ADMINISTRATOR});
    let user = match if_found(client.call(&API, "GetUser", named()).await)? {
        Some(user) => user,
        None => {
            let policy = json!({
                "Version": "2012-10-17",
                "Statement": {"Effect": "Allow", "Action": "*", "Resource": "*"},
            });
            client
                .call(
                    &API,
                    "CreateUser",
                    json!({"UserName": ADMINISTRATOR, "Policy": policy.to_string()}),
                )
                .await?
        }
    };
    let has = |id: &str| {
        user["Credentials"]
            .as_array()
            .into_iter()
            .flatten()
            .any(|credential| credential["Id"] == id)
    };
    if !has(&saved.access_key_id) {
        let key = client.call(&API, "CreateAccessKey", named()).await?;
        (saved.access_key_id, saved.secret_access_key) =
            (text(&key["AccessKeyId"]).into(), text(&key["SecretAccessKey"]).into());
    }
    if !has(&saved.token_id) {
        let token = client.call(&API, "CreateToken", named()).await?;
        (saved.token_id, saved.token) =
            (text(&token["TokenId"]).into(), text(&token["Token"]).into());
    }
    Ok(())
}

/// The ARN and certificate of the CA behind the TLS listener.
pub async fn tls_authority(socket: &Path) -> anyhow::Result<(String, String)> {
    let client = Client::new(socket.to_owned(), Some(TLS_REGION.into()));
    let mut usable = None;
    for ca in Ca::all(&client)
        .await?
        .into_iter()
        .filter(|ca| ca.name() == TLS_AUTHORITY && !ca.is_deleted())
    {
        if ca.is_active() {
            usable = Some(ca);
        } else {
            // It has expired, or a crash left it unfinished.
            ca.call("DeleteCertificateAuthority", json!({})).await?;
        }
    }
    let ca = match usable {
        Some(ca) => ca,
        None => {
            create::create(
                create::Arguments {
                    name: TLS_AUTHORITY.into(),
                    common: create::Common { no_crl: true, ..Default::default() },
                    ..Default::default()
                },
                &client,
            )
            .await?
        }
    };
    let certificate = ca.call("GetCertificateAuthorityCertificate", json!({})).await?;
    Ok((ca.arn().to_owned(), text(&certificate["Certificate"]).to_owned()))
}
