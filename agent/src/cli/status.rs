//! `keyward status`.

use keyward_api::admin::API;
use serde_json::{Value, json};

use super::findings::Findings;
use super::output::{aligned, cell, time_cell};
use super::{Client, Output};

pub async fn run(client: &Client, output: Output) -> anyhow::Result<()> {
    let status = client.call(&API, "GetStatus", json!({})).await?;
    let list = |name: &str| status[name].as_array().into_iter().flatten();
    let mut rows = vec![[
        "Agent:".into(),
        format!(
            "version {}, account {}, serving since {}",
            cell(&status["Version"]),
            cell(&status["Account"]),
            time_cell(&status["StartedAt"])
        ),
    ]];
    rows.extend(
        list("Devices")
            .map(|device| [format!("Device {}:", cell(&device["Name"])), describe_device(device)]),
    );
    rows.extend(
        list("CertificateAuthorities")
            .map(|ca| [format!("CA {}:", cell(&ca["Name"])), describe_authority(ca)]),
    );
    let jobs = if status["RunsScheduledJobs"] == true { "this" } else { "another" };
    let disk =
        |disk: &Value| format!("{} free for {}", size(&disk["FreeBytes"]), cell(&disk["Folder"]));
    let mut others = vec![
        (
            "Database:",
            format!("{}; {jobs} agent runs the scheduled jobs", cell(&status["Database"])),
        ),
        ("Disk:", list("Disks").map(disk).collect::<Vec<_>>().join(", ")),
    ];
    if !status["Counts"].is_null() {
        others.extend(describe_stored(&status));
    }
    rows.extend(others.into_iter().map(|(name, value)| [name.to_owned(), value]));
    let mut findings = Findings::default();
    findings.add_reported(&status);
    output.print(&status, || aligned(rows) + &findings.for_people())?;
    findings.require_no_fault()
}

fn describe_stored(status: &Value) -> [(&'static str, String); 7] {
    let (counts, audit) = (&status["Counts"], &status["Audit"]);
    let holds = format!(
        "{} certificates, {} secrets, {} KV secrets, {} users, {} items in the bin",
        counts["Certificates"],
        counts["Secrets"],
        counts["KvSecrets"],
        counts["Users"],
        counts["Retained"]
    );
    let log = format!(
        "{} records, {} since the last checkpoint, {}",
        audit["Records"],
        audit["UnsignedRecords"],
        size(&audit["Bytes"])
    );
    [
        ("Holds:", holds),
        ("Rotation:", describe_lag(&status["Rotation"])),
        ("Replication:", describe_lag(&status["Replication"])),
        ("Re-wrapping:", format!("{} data keys to go", status["DataKeysToRewrap"])),
        ("Recovery key:", describe_recovery(&status["Recovery"])),
        ("Last backup:", status.get("LastBackup").map_or("none is on record".into(), time_cell)),
        ("Audit log:", log),
    ]
}

fn size(bytes: &Value) -> String {
    indicatif::HumanBytes(bytes.as_u64().unwrap_or(0)).to_string()
}

fn describe_device(device: &Value) -> String {
    let state = device["Fault"].as_str().map_or("ok".into(), |fault| format!("failing: {fault}"));
    if device["IsDefault"] == true { state + " (default)" } else { state }
}

fn describe_authority(ca: &Value) -> String {
    let time = |words: &str, name: &str| {
        ca.get(name).map_or(String::new(), |time| format!(", {words} {}", time_cell(time)))
    };
    format!(
        "{}{}{}",
        cell(&ca["Status"]),
        time("expires", "NotAfter"),
        time("CRL valid until", "CrlNextUpdate")
    )
}

fn describe_lag(lag: &Value) -> String {
    if lag["Behind"] == 0 {
        "up to date".into()
    } else {
        format!("{} behind, by up to {} s", lag["Behind"], lag["LagSeconds"])
    }
}

fn describe_recovery(recovery: &Value) -> String {
    match (recovery["DataKeysWithoutCopy"].as_u64(), recovery["Failure"].as_str()) {
        (None, _) => "none; the secrets end with their device".into(),
        (Some(0), _) => format!("covers everything ({})", cell(&recovery["Fingerprint"])),
        (Some(count), failure) => {
            format!("{count} data keys have no copy: {}", failure.unwrap_or("copying is under way"))
        }
    }
}
