//! A retention rule as it is stored: what it covers, and the state of its lock.

use hyper::StatusCode;
use jiff::Timestamp;
use keyward_base::clock;
use serde::{Deserialize, Serialize};

use super::wire::{LockConfiguration, LockState, ResourceTag, ResourceType, RetentionPeriod};
use crate::aws::ApiError;
use crate::aws::tags::Tags;

#[derive(Clone)]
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
    pub retention: RetentionPeriod,
    /// Empty for a rule that covers its whole region.
    pub included: Vec<ResourceTag>,
    pub excluded: Vec<ResourceTag>,
    /// Stays once the rule has been locked.
    pub lock: Option<LockConfiguration>,
    /// Set by UnlockRule.
    pub unlocks_at: Option<Timestamp>,
}

impl ResourceTag {
    pub fn matches(&self, key: &str, value: Option<&str>) -> bool {
        *self.resource_tag_key == *key
            && self.resource_tag_value.as_deref().is_none_or(|wanted| Some(wanted) == value)
    }
}

impl Terms {
    pub fn cover(&self, tags: &Tags) -> bool {
        let has_any = |wanted: &[ResourceTag]| {
            wanted.iter().any(|tag| tags.iter().any(|(key, value)| tag.matches(key, Some(value))))
        };
        (self.included.is_empty() || has_any(&self.included)) && !has_any(&self.excluded)
    }

    pub fn retain_until(&self, now: Timestamp) -> Timestamp {
        clock::add(now, clock::days(self.retention.retention_period_value.0))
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

    pub fn require_unlocked(&self, now: Timestamp) -> Result<(), ApiError> {
        match self.unlocks_at {
            _ if !self.are_locked(now) => Ok(()),
            Some(end) => Err(conflict(format!(
                "the rule cannot be changed or deleted before its unlock delay ends at {end:.0}"
            ))),
            None => Err(conflict("the rule is locked; unlock it, and wait for its unlock delay")),
        }
    }

    /// Locking again with a shorter delay must not bring the end of a running one forward.
    pub fn lock(&mut self, lock: LockConfiguration, now: Timestamp) -> Result<(), ApiError> {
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

    pub fn unlock(&mut self, now: Timestamp) -> Result<(), ApiError> {
        let lock = self
            .lock
            .as_ref()
            .filter(|_| self.unlocks_at.is_none())
            .ok_or_else(|| conflict("only a rule in the locked state can be unlocked"))?;
        self.unlocks_at = Some(lock.ends_at(now));
        Ok(())
    }

    pub fn check(&self, now: Timestamp) -> Result<(), ApiError> {
        let has_tags = [&self.included, &self.excluded].map(|tags| !tags.is_empty());
        Err(ApiError::constraint(match has_tags {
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

impl LockConfiguration {
    fn ends_at(&self, now: Timestamp) -> Timestamp {
        clock::add(now, clock::days(self.unlock_delay.unlock_delay_value.0))
    }
}

fn conflict(message: impl ToString) -> ApiError {
    ApiError {
        reason_code: Some("INVALID_RULE_STATE"),
        ..ApiError::new("ConflictException", message).with_status(StatusCode::CONFLICT)
    }
}
