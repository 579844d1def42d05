//! A retention rule as it is stored: what it covers, and the state of its lock.
use jiff::Timestamp;
use keyward_base::{clock, named_enum};
use serde::{Deserialize, Serialize};

use super::ResourceType;
use crate::tags::Tags;
use crate::{Error, ErrorKind};

#[derive(Clone, Serialize, Deserialize)]
pub struct Rule {
    pub id: String,
    pub region: String,
    pub resource_type: ResourceType,
    pub terms: Terms,
    pub tags: Tags,
    pub created_at: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    pub description: Option<String>,
    pub retention: Period,
    /// Empty for a rule that covers its whole region.
    pub included: Vec<TagFilter>,
    pub excluded: Vec<TagFilter>,
    /// Stays once the rule has been locked.
    pub lock: Option<Lock>,
    /// Set by UnlockRule.
    pub unlocks_at: Option<Timestamp>,
}

named_enum! {
    pub enum LockState {
        Locked = "locked",
        PendingUnlock = "pending_unlock",
        Unlocked = "unlocked",
    }
}

// The names in quotes are the stored ones.
stored! { "PascalCase":
    pub struct Period {
        #[serde(rename = "RetentionPeriodValue")]
        pub days: i64,
        #[serde(rename = "RetentionPeriodUnit")]
        unit: Unit,
    }

    pub struct Lock {
        #[serde(rename = "UnlockDelay")]
        delay: Delay,
    }

    struct Delay {
        #[serde(rename = "UnlockDelayValue")]
        days: i64,
        #[serde(rename = "UnlockDelayUnit")]
        unit: Unit,
    }

    pub struct TagFilter {
        #[serde(rename = "ResourceTagKey")]
        pub key: String,
        /// Without one, any value matches.
        #[serde(rename = "ResourceTagValue")]
        pub value: Option<String>,
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Unit {
    #[serde(rename = "DAYS")]
    Days,
}

impl Period {
    pub fn days(days: i64) -> Self {
        Self { days, unit: Unit::Days }
    }
}

impl Rule {
    pub fn arn(&self, account: &str) -> String {
        super::rules::rule_arn(account, &self.region, &self.id)
    }
}

impl TagFilter {
    pub fn matches(&self, key: &str, value: Option<&str>) -> bool {
        self.key == key && self.value.as_deref().is_none_or(|wanted| Some(wanted) == value)
    }
}

impl Terms {
    pub fn cover(&self, tags: &Tags) -> bool {
        let has_any = |wanted: &[TagFilter]| {
            wanted.iter().any(|tag| tags.iter().any(|(key, value)| tag.matches(key, Some(value))))
        };
        (self.included.is_empty() || has_any(&self.included)) && !has_any(&self.excluded)
    }

    pub fn retain_until(&self, now: Timestamp) -> Timestamp {
        clock::add(now, clock::days(self.retention.days))
    }

    /// `None` if it has never been locked.
    pub fn lock_state(&self, now: Timestamp) -> Option<LockState> {
        self.lock.as_ref().map(|_| match self.unlocks_at {
            None => LockState::Locked,
            Some(end) if now < end => LockState::PendingUnlock,
            Some(_) => LockState::Unlocked,
        })
    }

    pub fn are_locked(&self, now: Timestamp) -> bool {
        matches!(self.lock_state(now), Some(LockState::Locked | LockState::PendingUnlock))
    }

    pub fn require_unlocked(&self, now: Timestamp) -> Result<(), Error> {
        match self.unlocks_at {
            _ if !self.are_locked(now) => Ok(()),
            Some(end) => Err(conflict(format!(
                "the rule cannot be changed or deleted before its unlock delay ends at {end:.0}"
            ))),
            None => Err(conflict("the rule is locked; unlock it, and wait for its unlock delay")),
        }
    }

    /// Locking again with a shorter delay must not bring the end of a running one forward.
    pub fn lock(&mut self, lock: Lock, now: Timestamp) -> Result<(), Error> {
        match (self.lock_state(now), self.unlocks_at) {
            (Some(LockState::Locked), _) => return Err(conflict("the rule is already locked")),
            (_, Some(end)) if lock.ends_at(now) < end => {
                return Err(conflict(format!(
                    "that unlock delay could end before the running one does, at {end:.0}"
                )));
            }
            _ => (self.lock, self.unlocks_at) = (Some(lock), None),
        }
        self.check(now)
    }

    pub fn unlock(&mut self, now: Timestamp) -> Result<(), Error> {
        let lock = self
            .lock
            .as_ref()
            .filter(|_| self.unlocks_at.is_none())
            .ok_or_else(|| conflict("only a rule in the locked state can be unlocked"))?;
        self.unlocks_at = Some(lock.ends_at(now));
        Ok(())
    }

    pub fn check(&self, now: Timestamp) -> Result<(), Error> {
        let has_tags = [&self.included, &self.excluded].map(|tags| !tags.is_empty());
        Err(Error::invalid(match has_tags {
            [true, true] => "a rule with ResourceTags cannot have ExcludeResourceTags",
            [true, _] | [_, true] if self.are_locked(now) => {
                "only a Region-level rule without exclusion tags can be locked"
            }
            _ if self.description.iter().any(|text| {
                text.contains(|character: char| character.is_ascii_whitespace() && character != ' ')
            }) =>
            {
                "Description: must be one line, without tabs"
            }
            _ => return Ok(()),
        }))
    }
}

impl Lock {
    pub fn with_delay(days: i64) -> Self {
        Self { delay: Delay { days, unit: Unit::Days } }
    }

    pub fn delay_days(&self) -> i64 {
        self.delay.days
    }

    fn ends_at(&self, now: Timestamp) -> Timestamp {
        clock::add(now, clock::days(self.delay.days))
    }
}

fn conflict(message: impl ToString) -> Error {
    Error::new(ErrorKind::WrongRuleState, message)
}
