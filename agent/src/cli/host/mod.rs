//! `keyward host`.

mod invite;
mod join;
mod link;

use clap::Subcommand;
use keyward_api::hosts::API;
use keyward_device::tpm::attestation::{self, EndorsementKind};
use keyward_device::workload::Access;
use keyward_pki::crl::RevocationReason;
use keyward_pki::tpm::EndorsementKey;
pub use link::renew;
use serde_json::{Value, json};

use super::address::Options;
use super::output::{cell, time_cell};
use super::{Output, input};

#[derive(Subcommand)]
pub enum Command {
    /// Make a single-use invitation for a new host
    Invite(invite::Invite),
    /// Let hosts join without a secret, by the fingerprints of their TPMs
    Register(invite::Register),
    /// On a new host: make its key, get its certificate, and write an AWS profile
    Join(join::Arguments),
    /// On a host: print the fingerprint of its TPM's endorsement key
    Fingerprint {
        /// The TPM: a device, a Unix socket or a TCTI
        #[arg(long, value_name = "DEVICE", num_args = 0..=1, default_value = "/dev/tpmrm0", default_missing_value = "/dev/tpmrm0")]
        tpm: String,
        /// Which endorsement key, such as EC_secp384r1 [default: RSA_2048, if the TPM has it]
        #[arg(long, value_name = "KIND", value_parser = |text: &str| input::one_of(EndorsementKind::ALL, text))]
        key_algorithm: Option<EndorsementKind>,
    },
    /// List the hosts and the open invitations
    List,
    /// End a host's certificates, sessions and renewals, or withdraw its invitation
    Revoke {
        name: String,
        /// Such as KEY_COMPROMISE or CESSATION_OF_OPERATION
        #[arg(long, default_value = "UNSPECIFIED", value_parser = |text: &str| input::one_of(RevocationReason::ALL, text))]
        reason: RevocationReason,
    },
}

pub async fn run(command: Command, agent: &Options, output: Output) -> anyhow::Result<()> {
    match command {
        Command::Invite(arguments) => invite::invite(arguments, &agent.client()?, output).await,
        Command::Register(arguments) => invite::register(arguments, &agent.client()?, output).await,
        Command::Join(arguments) => join::run(arguments, agent, output).await,
        Command::Fingerprint { tpm, key_algorithm } => fingerprint(tpm, key_algorithm, output),
        Command::List => {
            let hosts = agent.client()?.call_all(&API, "ListHosts", json!({}), "Hosts").await?;
            output.table(
                hosts,
                ["NAME", "STATUS", "ATTESTED", "DNS NAMES", "ROLE", "LAST CONTACT", "EXPIRES"],
                row,
            )
        }
        Command::Revoke { name, reason } => {
            let reply = agent
                .client()?
                .call(&API, "RevokeHost", json!({"Name": name, "RevocationReason": reason}))
                .await?;
            let line = match reply["Serials"].as_array().map_or(0, Vec::len) {
                0 => format!("Withdrew the invitation of {name}"),
                count => {
                    format!("Revoked {name}, with its {count} certificate(s) and its sessions")
                }
            };
            output.line(&reply, &line)
        }
    }
}

fn fingerprint(tpm: String, kind: Option<EndorsementKind>, output: Output) -> anyhow::Result<()> {
    let first = attestation::endorsements(kind, &Access { tpm: Some(tpm), ..Access::default() })?
        .swap_remove(0);
    let fingerprint = EndorsementKey::parse(&first.public_area)?.fingerprint();
    let shown = json!({"Fingerprint": fingerprint, "KeyAlgorithm": first.kind, "HasCertificate": first.certificate.is_some()});
    output.line(&shown, &fingerprint)
}

fn row(host: &Value) -> [String; 7] {
    [
        cell(&host["Name"]),
        cell(&host["Status"]),
        if host["Attested"] == true { "yes" } else { "no" }.into(),
        cell(&host["DnsNames"]),
        cell(&host["RoleArn"]).rsplit('/').next().unwrap_or("").into(),
        time_cell(&host["LastContact"]),
        time_cell(&host["ExpiresAt"]),
    ]
}
