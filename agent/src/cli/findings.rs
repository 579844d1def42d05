//! What `status` and `doctor` have found, as they print it.

use anyhow::bail;
use keyward_base::finding::{Finding, Level};
use keyward_base::text::printable;
use keyward_core::status::conditions::Condition;
use serde_json::{Value, json};

use super::client::text;

#[derive(Default)]
pub struct Findings(Vec<Entry>);

struct Entry {
    subject: String,
    /// Set for a condition of the agent's.
    condition: Option<String>,
    finding: Finding,
}

impl Findings {
    pub fn add(&mut self, subject: &str, findings: impl IntoIterator<Item = Finding>) {
        self.0.extend(findings.into_iter().map(|finding| Entry {
            subject: subject.to_owned(),
            condition: None,
            finding,
        }));
    }

    pub fn add_conditions(&mut self, conditions: impl IntoIterator<Item = Condition>) {
        self.0.extend(conditions.into_iter().map(
            |Condition { kind, subject, message, .. }| {
                let finding =
                    Finding { level: kind.level(), ..Finding::warning(message, kind.remedy()) };
                Entry { subject, condition: Some(kind.to_string()), finding }
            },
        ));
    }

    /// Those of a `GetStatus` reply, unless they have been found here already.
    pub fn add_reported(&mut self, status: &Value) {
        let found_here = self.0.len();
        for reported in status["Conditions"].as_array().into_iter().flatten() {
            let [subject, condition, level, message, remedy] =
                ["Subject", "Condition", "Level", "Message", "Remedy"]
                    .map(|name| text(&reported[name]));
            let is_same = |entry: &Entry| {
                entry.subject == subject && entry.condition.as_deref() == Some(condition)
            };
            if !self.0[..found_here].iter().any(is_same) {
                let finding = Finding {
                    level: level.parse().unwrap_or(Level::Fault),
                    ..Finding::warning(message, remedy)
                };
                self.0.push(Entry {
                    subject: subject.into(),
                    condition: Some(condition.into()),
                    finding,
                });
            }
        }
    }

    pub fn to_json(&self) -> Value {
        let object = |entry: &Entry| {
            let mut object = json!(entry.finding);
            object["Subject"] = entry.subject.as_str().into();
            entry
                .condition
                .iter()
                .for_each(|condition| object["Condition"] = condition.as_str().into());
            object
        };
        self.0.iter().map(object).collect()
    }

    pub fn for_people(&self) -> String {
        let lines = self.0.iter().map(
            |Entry { subject, finding: Finding { level, message, remedy }, .. }| {
                let remedy = remedy.as_ref().map_or(String::new(), |remedy| {
                    format!("         To mend: {}\n", printable(remedy))
                });
                format!(
                    "{:8} {}\n{remedy}",
                    level.name(),
                    printable(&format!("{subject}: {message}"))
                )
            },
        );
        lines.collect()
    }

    pub fn require_no_fault(&self) -> anyhow::Result<()> {
        let mut faults = self.0.iter().filter(|entry| entry.finding.level == Level::Fault);
        match faults.next() {
            Some(first) => {
                bail!("found {} fault(s); {} is failing", 1 + faults.count(), first.subject)
            }
            None => Ok(()),
        }
    }
}
