//! The agent's log on standard error: for people, for journald, or as JSON.

mod repeats;

use std::io::{IsTerminal, stderr};

use anyhow::{anyhow, bail};
use keyward_base::text::{printable, printable_json};
use repeats::Repeats;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::field::RecordFields;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{DefaultFields, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

pub fn start(default_level: LevelFilter) -> anyhow::Result<Repeats> {
    let level = match std::env::var("KEYWARD_LOG") {
        Ok(level) => {
            level.parse().map_err(|_| anyhow!("KEYWARD_LOG must be error, warn, info or debug"))?
        }
        Err(_) => default_level,
    };
    let plain = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .with_target(false);
    let default_format = if stderr_is_journal() { "journal" } else { "text" };
    let format = match std::env::var("KEYWARD_LOG_FORMAT").as_deref().unwrap_or(default_format) {
        "text" => plain.fmt_fields(PrintableFields).boxed(),
        "journal" => plain.fmt_fields(PrintableFields).event_format(Journal).boxed(),
        "json" => plain.json().flatten_event(true).map_event_format(PrintableJson).boxed(),
        _ => bail!("KEYWARD_LOG_FORMAT must be text, journal or json"),
    };
    // Only the agent's own events: libraries' logs are not checked for secrets.
    let (own, repeats) = (Targets::new().with_target("keyward", level), Repeats::default());
    tracing_subscriber::registry().with(format).with(repeats.clone()).with(own).try_init()?;
    Ok(repeats)
}

/// The variable is inherited, so it counts only if it names this very stream.
fn stderr_is_journal() -> bool {
    let own = nix::sys::stat::fstat(stderr())
        .map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

/// A priority that journald understands, the message and its fields. The journal adds the time.
struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        write!(writer, "<{priority}>")?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}

/// Fields hold callers' text. A second line could pass for an event, with a priority of its own.
struct PrintableFields;

impl<'a> FormatFields<'a> for PrintableFields {
    fn format_fields<R: RecordFields>(
        &self,
        mut writer: Writer<'a>,
        fields: R,
    ) -> std::fmt::Result {
        let mut text = String::new();
        DefaultFields::new().format_fields(Writer::new(&mut text), fields)?;
        writer.write_str(&printable(&text))
    }
}

struct PrintableJson<F>(F);

impl<S, N, F> FormatEvent<S, N> for PrintableJson<F>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    F: FormatEvent<S, N>,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let mut line = String::new();
        self.0.format_event(context, Writer::new(&mut line), event)?;
        writer.write_str(&printable_json(line))
    }
}
