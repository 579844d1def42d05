//! What a command proves itself with over TLS: a token, or AWS credentials from the usual places.

mod profile;

use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::http::request::Builder;
use jiff::{SignedDuration, Timestamp};
use keyward_base::bounded::SecretText;
use keyward_base::secret::SecretBytes;
use parking_lot::Mutex;
pub use profile::Profile;
use serde::Deserialize;

use crate::sigv4::Signing;

pub const TOKEN_VARIABLE: &str = "KEYWARD_TOKEN";
/// Credentials with less time left are fetched again.
const MARGIN: SignedDuration = SignedDuration::from_mins(1);

pub enum Credentials {
    Token(SecretBytes),
    Key(AccessKey),
    /// A `credential_process`, with what it last printed.
    Process(String, Mutex<Option<AccessKey>>),
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct AccessKey {
    access_key_id: String,
    secret_access_key: SecretText<4096>,
    session_token: Option<SecretText<16384>>,
    expiration: Option<Timestamp>,
}

impl Credentials {
    /// `KEYWARD_TOKEN`, then AWS's variables, then the profile.
    pub fn find(profile: &Profile) -> anyhow::Result<Self> {
        if let Some(token) = variable(TOKEN_VARIABLE) {
            return Ok(Self::Token(token.trim().as_bytes().to_vec().into()));
        }
        match AccessKey::from_settings(|name| variable(&name.to_ascii_uppercase()))? {
            Some(key) => Ok(Self::Key(key)),
            None => Self::of_profile(profile),
        }
    }

    pub fn of_profile(profile: &Profile) -> anyhow::Result<Self> {
        let key = AccessKey::from_settings(|name| profile.get(name).map(str::to_owned))?;
        match (key, profile.get("credential_process")) {
            (Some(key), _) => Ok(Self::Key(key)),
            (None, Some(command)) => Ok(Self::Process(command.to_owned(), Mutex::default())),
            (None, None) => bail!(
                "there are no credentials; set {TOKEN_VARIABLE}, or AWS_ACCESS_KEY_ID and \
                 AWS_SECRET_ACCESS_KEY, or use an AWS profile with keys or a credential_process"
            ),
        }
    }

    pub fn apply(&self, request: Builder, signing: &Signing<'_>) -> anyhow::Result<Builder> {
        match self {
            Self::Token(token) => {
                let value = HeaderValue::from_bytes(&[b"Bearer ", token.expose()].concat());
                Ok(request.header(
                    AUTHORIZATION,
                    value
                        .ok()
                        .with_context(|| format!("{TOKEN_VARIABLE} must be one line of text"))?,
                ))
            }
            Self::Key(key) => key.sign(request, signing),
            Self::Process(command, last) => {
                let mut last = last.lock();
                let is_fresh = |key: &AccessKey| {
                    key.expiration.is_none_or(|end| end.duration_since(Timestamp::now()) > MARGIN)
                };
                let key = last
                    .take()
                    .filter(is_fresh)
                    .map_or_else(|| run(command).context("credential_process"), Ok)?;
                last.insert(key).sign(request, signing)
            }
        }
    }
}

impl AccessKey {
    fn from_settings(setting: impl Fn(&str) -> Option<String>) -> anyhow::Result<Option<Self>> {
        let secret = |name| setting(name).map(|text| SecretBytes::from(text.into_bytes()));
        match (setting("aws_access_key_id"), secret("aws_secret_access_key")) {
            (Some(access_key_id), Some(key)) => Ok(Some(Self {
                access_key_id,
                secret_access_key: SecretText(key),
                session_token: secret("aws_session_token").map(SecretText),
                expiration: None,
            })),
            (None, None) => Ok(None),
            _ => bail!("an access key needs both its id and its secret, and only one is set"),
        }
    }

    fn sign(&self, request: Builder, signing: &Signing<'_>) -> anyhow::Result<Builder> {
        let request = self.session_token.iter().fold(request, |request, token| {
            request.header("x-amz-security-token", token.0.expose())
        });
        signing.with_access_key(request, &self.access_key_id, &self.secret_access_key.0)
    }
}

/// An empty one counts as unset.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// As in AWS's SDKs, the line is split like a shell's, and no shell runs it.
fn run(command: &str) -> anyhow::Result<AccessKey> {
    let words = shlex::split(command).context("its quotes do not match")?;
    let (program, arguments) = words.split_first().context("it is empty")?;
    // Standard input may hold a value that the command has yet to read.
    let ran = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .stderr(Stdio::inherit())
        .output();
    let ran = ran.with_context(|| format!("cannot run {program}"))?;
    let printed = SecretBytes::from(ran.stdout);
    ensure!(ran.status.success(), "{program} failed ({})", ran.status);
    // The parser's message could quote the secret.
    serde_json::from_slice(printed.expose())
        .ok()
        .with_context(|| format!("{program} printed no credentials"))
}
