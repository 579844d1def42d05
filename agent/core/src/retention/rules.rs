//! Making and changing retention rules.
use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_base::random;
use keyward_store::Tx;

use super::rule::{Rule, Terms};
use super::{Lock, Period, RecycleBin, ResourceType, TagFilter, locks};
use crate::call::{Attributes, Authorized, Call, Permit, Resource};
use crate::tags::{TagChange, TagError, Tags};
use crate::{Error, ErrorKind};

const ID_CHARS: usize = 11;
const MAX_RULES_IN_REGION: i64 = 250;
const MAX_RULES_FOR_TAG: usize = 5;
const REQUESTED_TYPE: &str = "rbin:Request/ResourceType";

/// What is not set stays as it is.
pub struct RuleChanges {
    pub description: Option<String>,
    pub retention: Option<Period>,
    pub included: Option<Vec<TagFilter>>,
    pub excluded: Option<Vec<TagFilter>>,
}

type OnRule<'a> = Authorized<'a, Rule>;

impl RecycleBin {
    /// Returns a rule that is not stored yet.
    pub async fn authorize_new_rule<'a>(
        &self,
        call: &'a Call,
        resource_type: ResourceType,
        terms: Terms,
        tags: Tags,
    ) -> Result<OnRule<'a>, Error> {
        let (id, region) = (random::text(random::ALPHANUMERIC, ID_CHARS), call.region.clone());
        let rule = Rule { id, region, resource_type, terms, tags, created_at: call.now };
        let resource = Resource::new(&rule.arn(call.account()))
            .shown_as("a new rule")
            .with_request_tags(&rule.tags)
            .with_key(REQUESTED_TYPE, rule.resource_type);
        let implied = [
            ("rbin:TagResource", !rule.tags.is_empty()),
            ("rbin:LockRule", rule.terms.lock.is_some()),
        ];
        call.require_those(&implied, &resource)?;
        Ok(call.authorize(resource).await?.on(rule))
    }

    pub async fn authorize_listing<'a>(
        &self,
        call: &'a Call,
        kind: ResourceType,
    ) -> Result<Authorized<'a, ResourceType>, Error> {
        Ok(call.authorize(Resource::any().with_key(REQUESTED_TYPE, kind)).await?.on(kind))
    }

    pub async fn authorize_rule<'a>(&self, call: &'a Call, id: &str) -> Result<OnRule<'a>, Error> {
        let arn = rule_arn(call.account(), &call.region, id);
        self.authorize_rule_by_arn(call, &arn, Resource::default()).await
    }

    /// `asked` has the request's condition keys.
    pub async fn authorize_rule_by_arn<'a>(
        &self,
        call: &'a Call,
        arn: &str,
        asked: Resource,
    ) -> Result<OnRule<'a>, Error> {
        let (region, id) = (call.region.clone(), rule_id(arn)?.to_owned());
        let found = self.core.store.read(move |tx| Rule::find(tx, &region, &id)).await?;
        let found = found.filter(|rule| rule.arn(call.account()) == arn);
        let resource = asked.named(arn).with_attributes(found.as_ref().map(attributes));
        let missing = || Error::new(ErrorKind::RuleNotFound, format!("there is no rule {arn}"));
        Ok(call.authorize(resource).await?.on(found.ok_or_else(missing)?))
    }

    pub async fn create_rule(&self, allowed: OnRule<'_>) -> Result<Rule, Error> {
        let (allowed, rule) = allowed.split();
        let insert = move |tx: &Tx<'_>, _: &_| {
            if Rule::count(tx, &rule.region)? >= MAX_RULES_IN_REGION {
                return Err(over_quota(format!(
                    "a region can have at most {MAX_RULES_IN_REGION} rules"
                )));
            }
            save_checked(tx, &rule, rule.created_at)?;
            if rule.terms.lock.is_some() {
                locks::start(tx, &rule)?;
            }
            Ok(rule)
        };
        allowed.commit(insert).await.inspect(|rule| note_terms(allowed.call(), rule))
    }

    /// Those of the call's region, oldest first.
    pub async fn list_rules(
        &self,
        allowed: Authorized<'_, ResourceType>,
    ) -> Result<Vec<Rule>, Error> {
        let (region, kind) = (allowed.call().region.clone(), *allowed);
        Ok(self.core.store.read(move |tx| Rule::of_type(tx, kind, &region)).await?)
    }

    pub async fn update_rule(&self, rule: OnRule<'_>, changes: RuleChanges) -> Result<Rule, Error> {
        let now = rule.call().confirmed_time();
        change(rule, move |_, Rule { terms, .. }| {
            terms.require_unlocked(now)?;
            let old = terms.clone();
            *terms = Terms {
                description: changes.description.or(old.description),
                retention: changes.retention.unwrap_or(old.retention),
                included: changes.included.unwrap_or(old.included),
                excluded: changes.excluded.unwrap_or(old.excluded),
                ..old
            };
            Ok(())
        })
        .await
    }

    /// What the rule already holds stays for its time.
    pub async fn delete_rule(&self, allowed: OnRule<'_>) -> Result<(), Error> {
        let (now, (allowed, rule)) = (allowed.call().confirmed_time(), allowed.split());
        let delete = move |tx: &Tx<'_>, permit: &Permit| {
            confirmed(tx, &rule, permit)?.terms.require_unlocked(now)?;
            Ok(rule.delete(tx)?)
        };
        allowed.commit(delete).await
    }

    pub async fn lock_rule(&self, rule: OnRule<'_>, lock: Lock) -> Result<Rule, Error> {
        let now = rule.call().confirmed_time();
        change(rule, move |tx, rule| {
            rule.terms.lock(lock, now)?;
            Ok(locks::start(tx, rule)?)
        })
        .await
    }

    pub async fn unlock_rule(&self, rule: OnRule<'_>) -> Result<Rule, Error> {
        let now = rule.call().now;
        change(rule, move |_, rule| rule.terms.unlock(now)).await
    }

    pub async fn retag_rule(&self, rule: OnRule<'_>, tags: TagChange) -> Result<Rule, Error> {
        change(rule, move |_, rule| tags.apply(&mut rule.tags).map_err(tag_refusal)).await
    }
}

/// Runs `change` in one transaction, on the rule as it is then.
async fn change(
    allowed: OnRule<'_>,
    change: impl FnOnce(&Tx<'_>, &mut Rule) -> Result<(), Error> + Send + 'static,
) -> Result<Rule, Error> {
    let (now, (allowed, rule)) = (allowed.call().now, allowed.split());
    let changed = allowed.commit(move |tx, permit| {
        let mut rule = confirmed(tx, &rule, permit)?;
        change(tx, &mut rule)?;
        save_checked(tx, &rule, now).map(|()| rule)
    });
    changed.await.inspect(|rule| note_terms(allowed.call(), rule))
}

fn note_terms(call: &Call, rule: &Rule) {
    call.trail.note("resource_type", rule.resource_type);
    call.trail.note("retention_days", rule.terms.retention.days);
}

pub(super) fn rule_arn(account: &str, region: &str, id: &str) -> String {
    Arn::new(super::SERVICE, region, account, &format!("rule/{id}")).to_string()
}

fn rule_id(arn: &str) -> Result<&str, Error> {
    let arn = Arn::parse(arn).filter(|arn| arn.service == super::SERVICE);
    arn.and_then(|arn| arn.resource.strip_prefix("rule/"))
        .filter(|id| id.len() == ID_CHARS && id.bytes().all(|byte| byte.is_ascii_alphanumeric()))
        .ok_or_else(|| {
            Error::invalid(
                "a rule's identifier is 11 letters and digits, and its ARN ends with \
                            rule/IDENTIFIER",
            )
        })
}

fn attributes(rule: &Rule) -> Attributes {
    let kind = ("rbin:Attribute/ResourceType".to_owned(), rule.resource_type.to_string());
    Attributes { keys: vec![kind], ..Attributes::tagged(&rule.tags) }
}

/// The rule as it is in this transaction.
fn confirmed(tx: &Tx<'_>, rule: &Rule, permit: &Permit) -> Result<Rule, Error> {
    let current = Rule::find(tx, &rule.region, &rule.id)?.ok_or_else(Error::write_conflict)?;
    permit.confirm(attributes(&current)).map(|()| current)
}

fn save_checked(tx: &Tx<'_>, rule: &Rule, now: Timestamp) -> Result<(), Error> {
    rule.terms.check(now)?;
    let longest = match rule.resource_type {
        ResourceType::Volume => 7,
        ResourceType::Snapshot | ResourceType::Image => 365,
        _ => i64::MAX,
    };
    if rule.terms.retention.days > longest {
        return Err(Error::invalid(format!(
            "RetentionPeriodValue: must be at most {longest} for {}",
            rule.resource_type
        )));
    }
    let rivals = Rule::of_type(tx, rule.resource_type, &rule.region)?;
    let uses = |tag| {
        rivals
            .iter()
            .filter(|other| other.id != rule.id && other.terms.included.contains(tag))
            .count()
    };
    if let Some(tag) = rule.terms.included.iter().find(|tag| uses(tag) >= MAX_RULES_FOR_TAG) {
        return Err(over_quota(format!(
            "the tag {:?} with that value is already in {MAX_RULES_FOR_TAG} rules",
            tag.key
        )));
    }
    Ok(rule.save(tx)?)
}

pub fn tag_refusal(error: TagError) -> Error {
    match error {
        TagError::TooMany => over_quota(error),
        TagError::Invalid(_) => Error::invalid(error),
    }
}

fn over_quota(message: impl ToString) -> Error {
    Error::new(ErrorKind::RuleLimitExceeded, message)
}
