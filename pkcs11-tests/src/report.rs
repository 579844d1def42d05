//! Collects and prints the results.

use keyward_device::DeviceError;
use serde_json::{Value, json};

pub struct Report {
    as_json: bool,
    results: Vec<Value>,
}

impl Report {
    pub fn new(as_json: bool) -> Self {
        Self { as_json, results: Vec::new() }
    }

    /// Records something that every device must do.
    pub fn add<T>(&mut self, check: &str, outcome: anyhow::Result<T>) -> Option<T> {
        self.push(check, if outcome.is_ok() { "passed" } else { "FAILED" }, outcome)
    }

    /// Records an algorithm, which a device may lack as long as it says so.
    pub fn add_optional<T>(&mut self, check: &str, outcome: anyhow::Result<T>) -> Option<T> {
        match outcome.as_ref().err().and_then(|error| error.downcast_ref()) {
            Some(DeviceError::Unsupported(_)) => self.push(check, "lacking", outcome),
            _ => self.add(check, outcome),
        }
    }

    /// Prints the summary, and returns whether the device passed.
    pub fn finish(self) -> bool {
        let count = |result| self.results.iter().filter(|entry| entry["Result"] == result).count();
        if self.as_json {
            println!("{:#}", json!(self.results));
        } else {
            println!(
                "\n{} passed, {} failed, {} lacking",
                count("passed"),
                count("FAILED"),
                count("lacking")
            );
        }
        count("FAILED") == 0
    }

    fn push<T>(&mut self, check: &str, result: &str, outcome: anyhow::Result<T>) -> Option<T> {
        let cause = outcome.as_ref().err().map(|error| format!("{error:#}"));
        if !self.as_json {
            println!(
                "{result:8} {check}{}",
                cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default()
            );
        }
        self.results.push(json!({"Check": check, "Result": result, "Cause": cause}));
        outcome.ok()
    }
}
