//! `keyward cert list`.

use std::collections::HashSet;

use keyward_core::ca::CertificateStatus;
use serde_json::{Value, json};

use crate::cli::output::{cell, time_cell};
use crate::cli::{Client, Output, input};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only those of this CA, by name, id or ARN
    #[arg(long)]
    ca: Option<String>,
    /// Only those with this common or alternative name; *.example takes all that end so
    #[arg(long)]
    name: Option<String>,
    /// VALID, REVOKED, EXPIRED or NOT_YET_VALID
    #[arg(
        long,
        alias = "status",
        value_parser = |text: &str| input::one_of(CertificateStatus::ALL, text),
    )]
    state: Option<CertificateStatus>,
    /// Only those that expire from now until then, such as 12h or 30d
    #[arg(long, value_name = "TIME", value_parser = input::duration)]
    expires_within: Option<i64>,
    /// Stop after this many; with a name or a state, they need not be the oldest
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

pub async fn run(arguments: Arguments, client: &Client, output: Output) -> anyhow::Result<()> {
    let filter = json!({
        "Name": arguments.name,
        "Status": arguments.state,
        "ExpiresWithinSeconds": arguments.expires_within,
    });
    let (mut all, limit) = (Vec::new(), arguments.limit.unwrap_or(usize::MAX));
    for ca in super::candidates(client, arguments.ca.as_deref()).await? {
        // A certificate comes once for each of its names that matches.
        let mut seen = HashSet::new();
        for mut certificate in ca.certificates(filter.clone(), limit).await? {
            certificate["CertificateAuthorityArn"] = ca.arn().into();
            certificate["CertificateAuthorityName"] = ca.name().into();
            all.extend(seen.insert(cell(&certificate["Serial"])).then_some(certificate));
        }
    }
    let order = if arguments.expires_within.is_some() { "NotAfter" } else { "IssuedAt" };
    let time = |certificate: &Value| certificate[order].as_f64().unwrap_or(0.0);
    all.sort_by(|first, second| time(first).total_cmp(&time(second)));
    all.truncate(limit);
    output.table(all, ["SERIAL", "STATUS", "EXPIRES", "CA", "SUBJECT", "NAMES"], |certificate| {
        let member = |name| cell(&certificate[name]);
        [
            member("Serial"),
            member("Status"),
            time_cell(&certificate["NotAfter"]),
            member("CertificateAuthorityName"),
            member("Subject"),
            member("SubjectAlternativeNames"),
        ]
    })
}
