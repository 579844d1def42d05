//! `keyward host invite` and `keyward host register`.

use std::path::PathBuf;

use anyhow::{bail, ensure};
use keyward_api::aws::json_protocol::ErrorBody;
use keyward_api::hosts::API;
use serde_json::{Value, json};

use crate::cli::ca::Ca;
use crate::cli::client::text;
use crate::cli::output::warn;
use crate::cli::{Client, Output, input};

#[derive(clap::Args)]
pub struct Invite {
    /// The host's name, which becomes its certificate's common name
    name: String,
    #[command(flatten)]
    terms: Terms,
    /// Admit only the TPM whose endorsement key has this fingerprint
    #[arg(long, value_name = "FINGERPRINT")]
    ek: Option<String>,
    /// Admit only a key in a TPM of a manufacturer that the agent trusts
    #[arg(long)]
    attested: bool,
    /// How long the invitation lasts [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    ttl: Option<i64>,
}

#[derive(clap::Args)]
pub struct Register {
    /// The host's name, which becomes its certificate's common name
    #[arg(required_unless_present = "from", requires = "ek")]
    name: Option<String>,
    /// The fingerprint of its endorsement key
    #[arg(long, value_name = "FINGERPRINT", requires = "name")]
    ek: Option<String>,
    /// A file with a host on each line: its name, its fingerprint, and any DNS names
    #[arg(long, value_name = "FILE", conflicts_with_all = ["name", "dns"])]
    from: Option<PathBuf>,
    #[command(flatten)]
    terms: Terms,
    /// How long the hosts have to join [default: 30d]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    ttl: Option<i64>,
}

#[derive(clap::Args)]
struct Terms {
    /// The CA that issues its certificates, by name, id or ARN
    #[arg(long)]
    ca: String,
    /// The role that it assumes, by name or ARN
    #[arg(long)]
    role: String,
    /// A DNS name for its certificates, which can then serve TLS too
    #[arg(long, value_name = "NAME")]
    dns: Vec<String>,
    /// How long each of its certificates lasts [default: 30d]
    #[arg(long, value_name = "DURATION", value_parser = input::duration)]
    validity: Option<i64>,
    /// Where the host reaches the agent [default: listen.tls.url, or the listener's first name]
    #[arg(long)]
    url: Option<String>,
}

#[derive(Debug, PartialEq)]
struct Listed {
    name: String,
    fingerprint: String,
    dns: Vec<String>,
}

pub async fn invite(arguments: Invite, client: &Client, output: Output) -> anyhow::Result<()> {
    let (client, mut members) = arguments.terms.members(client, arguments.ttl).await?;
    members["Name"] = arguments.name.into();
    (members["EndorsementKey"], members["RequireAttestation"]) =
        (arguments.ek.into(), arguments.attested.into());
    let reply = client.call(&API, "InviteHost", members).await?;
    output.line(&reply, text(&reply["Invitation"]))
}

/// Prints the one invitation that all of them join with.
pub async fn register(arguments: Register, client: &Client, output: Output) -> anyhow::Result<()> {
    let hosts = match &arguments.from {
        Some(path) => parse_list(&input::read_text(path)?)?,
        None => vec![Listed {
            name: arguments.name.unwrap_or_default(),
            fingerprint: arguments.ek.unwrap_or_default(),
            dns: arguments.terms.dns.clone(),
        }],
    };
    let (client, mut members) = arguments.terms.members(client, arguments.ttl).await?;
    let (mut invitation, mut registered) = (None, Vec::new());
    for Listed { name, fingerprint, dns } in &hosts {
        (members["Name"], members["EndorsementKey"], members["DnsNames"]) =
            (json!(name), json!(fingerprint), json!(dns));
        match client.call(&API, "RegisterHost", members.clone()).await {
            // The refusal of one host does not concern the others.
            Err(error) if error.is::<ErrorBody>() && hosts.len() > 1 => {
                warn(&format!("{name}: {error}"))
            }
            reply => {
                invitation = Some(reply?["Invitation"].take());
                registered.push(name);
            }
        }
    }
    if let Some(invitation) = invitation {
        output.line(
            &json!({"Invitation": invitation, "Registered": registered}),
            text(&invitation),
        )?;
    }
    ensure!(
        registered.len() == hosts.len(),
        "{} of {} hosts were not registered",
        hosts.len() - registered.len(),
        hosts.len()
    );
    Ok(())
}

impl Terms {
    /// With a client for the CA's region.
    async fn members(&self, client: &Client, ttl: Option<i64>) -> anyhow::Result<(Client, Value)> {
        let arn = match self.ca.starts_with("arn:") {
            true => self.ca.clone(),
            false => Ca::find(client, &self.ca).await?.arn().to_owned(),
        };
        let members = json!({
            "CertificateAuthorityArn": arn,
            "Role": self.role,
            "DnsNames": self.dns,
            "ValiditySeconds": self.validity,
            "TtlSeconds": ttl,
            "Url": self.url,
        });
        Ok((client.following(&arn), members))
    }
}

/// No field can hold a separator, so those of any spreadsheet will do. A heading is passed over.
fn parse_list(text: &str) -> anyhow::Result<Vec<Listed>> {
    let mut hosts: Vec<Listed> = Vec::new();
    for (number, line) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
        let is_separator = |letter: char| letter.is_whitespace() || ",;\"".contains(letter);
        let fields: Vec<_> = line
            .split('#')
            .next()
            .unwrap_or("")
            .split(is_separator)
            .filter(|field| !field.is_empty())
            .collect();
        match fields[..] {
            [] | ["sep="] => {}
            [name, fingerprint, ref dns @ ..] if fingerprint.len() >= 64 => {
                ensure!(
                    hosts.iter().all(|other| other.name != name),
                    "line {number}: {name} is listed twice"
                );
                // A column of remarks must not end up in certificates.
                if let Some(word) = dns.iter().find(|word| !word.contains('.')) {
                    bail!(
                        "line {number}: {word:?} is not a full DNS name; remove any other columns"
                    );
                }
                hosts.push(Listed {
                    name: name.into(),
                    fingerprint: fingerprint.into(),
                    dns: dns.iter().map(ToString::to_string).collect(),
                });
            }
            [first, _, ref more @ ..] if hosts.is_empty() && first.eq_ignore_ascii_case("name") => {
                let is_known = |word: &&str| {
                    ["dns", "name"].iter().any(|start| word.to_lowercase().starts_with(start))
                };
                ensure!(
                    more.iter().all(is_known),
                    "line {number}: the columns must be name, fingerprint and DNS names, and no others"
                );
            }
            _ => bail!(
                "line {number}: expected a name, a fingerprint of 64 digits, and any DNS names"
            ),
        }
    }
    ensure!(!hosts.is_empty(), "the file lists no host");
    Ok(hosts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_as_editors_and_spreadsheets_save_it() {
        let key = "ab".repeat(32);
        let expected = [Listed {
            name: "web".into(),
            fingerprint: key.clone(),
            dns: vec!["a.example".into()],
        }];
        for text in [
            format!("# hosts\n\nweb  {key}\ta.example # one"),
            format!("sep=;\r\nName;Key\r\n\"web\";{key};a.example;;\r\n"),
        ] {
            assert_eq!(parse_list(&text).unwrap(), expected);
        }
        for (text, fault) in [
            ("web abc".into(), "line 1"),
            (format!("a {key}\na {key}"), "line 2"),
            (String::new(), "no host"),
        ] {
            assert!(parse_list(&text).unwrap_err().to_string().contains(fault));
        }
    }
}
