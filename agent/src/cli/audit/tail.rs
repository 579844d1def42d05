//! `keyward audit tail`. It asks for one short search after another, so the agent stops when it does.

use anyhow::ensure;
use jiff::{SignedDuration, Timestamp};
use keyward_api::admin::API;
use keyward_base::clock;
use keyward_base::text::{printable, printable_json};
use serde_json::{Value, json};

use crate::cli::output::{self, cell};
use crate::cli::{Client, Output, input};

const USUAL_LINES: u16 = 20;
const MOST_LINES: u16 = 10_000;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many [default: 20, or with --since all]
    #[arg(short = 'n', long, value_parser = clap::value_parser!(u16).range(1..=i64::from(MOST_LINES)))]
    lines: Option<u16>,
    /// Such as user/alice
    #[arg(long)]
    caller: Option<String>,
    /// Such as secret:prod/
    #[arg(long)]
    resource: Option<String>,
    /// Such as GetSecretValue
    #[arg(long)]
    action: Option<String>,
    /// Only those with this outcome
    #[arg(long, value_parser = ["started", "success", "denied", "error"])]
    outcome: Option<String>,
    /// The id that a reply or an error gave
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// A time such as 2030-01-31T08:00:00Z, a date, or how long ago, such as 2h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// In the same forms
    #[arg(long, value_name = "TIME", value_parser = time, conflicts_with = "follow")]
    until: Option<Timestamp>,
    /// Go on printing new ones; with --json, one object to a line
    #[arg(short, long)]
    follow: bool,
}

struct Search<'a> {
    client: &'a Client,
    filter: Value,
}

struct Part {
    records: Vec<Value>,
    from: u64,
    through: u64,
    end: u64,
}

pub async fn run(arguments: Arguments, client: &Client, output: Output) -> anyhow::Result<()> {
    let Arguments { lines, caller, resource, action, outcome, request_id, since, until, follow } =
        arguments;
    ensure!(
        since.zip(until).is_none_or(|(since, until)| since <= until),
        "--since is later than --until"
    );
    let filter = json!({
        "Caller": caller, "Resource": resource, "Action": action, "Outcome": outcome,
        "RequestId": request_id, "Since": since, "Until": until, "InParts": true,
    });
    let search = Search { client, filter };
    let mut part = match lines.or(since.is_none().then_some(USUAL_LINES)) {
        Some(count) => search.latest(count.into()).await?,
        None => search.part(Some(0), Some(u64::MAX), MOST_LINES.into()).await?,
    };
    let (end, mut gathered) = ((!follow).then_some(part.end), Vec::new());
    loop {
        if output.json && !follow {
            gathered.append(&mut part.records);
        } else if !print(&part.records, output, follow)? {
            return Ok(());
        }
        if end.is_some_and(|end| part.through >= end) {
            return output.print(&gathered.into(), String::new);
        }
        part = search.part(Some(part.through), end, MOST_LINES.into()).await?;
    }
}

impl Search<'_> {
    async fn latest(&self, count: usize) -> anyhow::Result<Part> {
        let mut found = self.part(None, None, count).await?;
        while found.records.len() < count && found.from > 1 {
            let mut earlier =
                self.part(None, Some(found.from - 1), count - found.records.len()).await?;
            earlier.records.append(&mut found.records);
            (found.records, found.from) = (earlier.records, earlier.from);
        }
        Ok(found)
    }

    async fn part(
        &self,
        after: Option<u64>,
        through: Option<u64>,
        limit: usize,
    ) -> anyhow::Result<Part> {
        let mut request = self.filter.clone();
        (request["After"], request["Through"], request["Limit"]) =
            (after.into(), through.into(), limit.into());
        let mut reply = self.client.call(&API, "ReadAuditLog", request).await?;
        let [from, through, end] =
            ["From", "Through", "End"].map(|name| reply[name].as_u64().unwrap_or(0));
        let records = reply["Records"].as_array_mut().map(std::mem::take).unwrap_or_default();
        Ok(Part { records, from, through, end })
    }
}

/// False once the reader has seen enough.
fn print(records: &[Value], output: Output, is_following: bool) -> anyhow::Result<bool> {
    // Following would otherwise show little but itself.
    let is_own = |record: &Value| {
        record["action"] == "keyward:ReadAuditLog" && record["outcome"] == "success"
    };
    let shown = records.iter().filter(|record| !(is_following && is_own(record)));
    let form = |record: &Value| {
        if output.json { printable_json(format!("{record}\n")) } else { line(record) }
    };
    output::write(shown.map(form).collect::<String>().as_bytes())
}

fn line(record: &Value) -> String {
    let members = ["seq", "time", "outcome", "caller", "action", "resource", "error"]
        .map(|member| cell(&record[member]));
    printable(members.join(" ").trim_end()) + "\n"
}

/// A time without an offset is in UTC, as the log's are.
fn time(text: &str) -> Result<Timestamp, &'static str> {
    let in_utc = || {
        text.parse::<jiff::civil::DateTime>()
            .ok()
            .and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time).ok())
    };
    let has_unit = text.ends_with(char::is_alphabetic);
    let ago = || input::duration(text).ok().filter(|seconds| has_unit && *seconds >= 0);
    let ago =
        || ago().map(|seconds| clock::add(Timestamp::now(), -SignedDuration::from_secs(seconds)));
    let time = text.parse().ok().or_else(in_utc).or_else(ago);
    time.ok_or("expected a time such as 2030-01-31T08:00:00Z, a date, or a duration such as 2h")
}
