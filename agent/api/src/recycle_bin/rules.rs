//! The ten operations on retention rules.

use keyward_base::bounded::{List, Number, Text};
use keyward_core::call::{Call, Resource};
use keyward_core::retention::{
    Lock, LockState, Period, Rule, RuleChanges, TagFilter, Terms, tag_refusal,
};
use keyward_core::tags::TagChange;
use keyward_core::{Error, Services, tags};

use super::wire;
use crate::aws::members::{Empty, Epoch};
use crate::aws::paging::Page;

pub async fn create_rule(
    services: &Services,
    call: &Call,
    request: wire::CreateRule,
) -> Result<wire::Rule, Error> {
    let tags = request.tags.map(|list| list.0).unwrap_or_default();
    let tags = tags::from_list(&tags).map_err(tag_refusal)?;
    let terms = Terms {
        description: request.description.map(String::from),
        retention: request.retention_period.into(),
        included: request.resource_tags.map(List::convert).unwrap_or_default(),
        excluded: request.exclude_resource_tags.map(List::convert).unwrap_or_default(),
        lock: request.lock_configuration.map(Lock::from),
        unlocks_at: None,
    };
    let allowed = services.bin.authorize_new_rule(call, request.resource_type, terms, tags).await?;
    let rule = services.bin.create_rule(allowed).await?;
    Ok(wire::Rule { tags: Some(tags::to_list(rule.tags.clone())), ..describe(call, rule) })
}

pub async fn get_rule(
    services: &Services,
    call: &Call,
    request: wire::NamedRule,
) -> Result<wire::Rule, Error> {
    Ok(describe(call, services.bin.authorize_rule(call, &request.identifier).await?.into_inner()))
}

pub async fn list_rules(
    services: &Services,
    call: &Call,
    request: wire::ListRules,
) -> Result<wire::RuleList, Error> {
    let allowed = services.bin.authorize_listing(call, request.resource_type).await?;
    let listing = format!("rules {} {}", call.region, request.resource_type);
    let page = Page::new(listing, request.next_token.as_deref(), request.max_results, 1000)?;
    let position = |rule: &Rule| (rule.created_at.as_millisecond(), rule.id.clone());
    let included = request.resource_tags.map(List::convert).unwrap_or_default();
    let excluded = request.exclude_resource_tags.map(List::convert).unwrap_or_default();

    let mut rules = services.bin.list_rules(allowed).await?;
    rules.retain(|rule| {
        Some(position(rule)) > page.after
            && request.lock_state.is_none_or(|state| rule.terms.lock_state(call.now) == Some(state))
            && has_all(&rule.terms.included, &included)
            && has_all(&rule.terms.excluded, &excluded)
    });
    let next_token = page.finish(&mut rules, position);
    let rules = rules.into_iter().map(|rule| describe(call, rule).summary).collect();
    Ok(wire::RuleList { rules, next_token })
}

pub async fn update_rule(
    services: &Services,
    call: &Call,
    request: wire::UpdateRule,
) -> Result<wire::Rule, Error> {
    let rule = services.bin.authorize_rule(call, &request.identifier).await?;
    if request.resource_type.is_some_and(|kind| kind != rule.resource_type) {
        return Err(Error::invalid("ResourceType: cannot be changed"));
    }
    let changes = RuleChanges {
        description: request.description.map(String::from),
        retention: request.retention_period.map(Period::from),
        included: request.resource_tags.map(List::convert),
        excluded: request.exclude_resource_tags.map(List::convert),
    };
    Ok(describe(call, services.bin.update_rule(rule, changes).await?))
}

pub async fn delete_rule(
    services: &Services,
    call: &Call,
    request: wire::NamedRule,
) -> Result<Empty, Error> {
    let rule = services.bin.authorize_rule(call, &request.identifier).await?;
    services.bin.delete_rule(rule).await?;
    Ok(Empty {})
}

pub async fn lock_rule(
    services: &Services,
    call: &Call,
    request: wire::LockRule,
) -> Result<wire::Rule, Error> {
    let rule = services.bin.authorize_rule(call, &request.identifier).await?;
    Ok(describe(call, services.bin.lock_rule(rule, request.lock_configuration.into()).await?))
}

pub async fn unlock_rule(
    services: &Services,
    call: &Call,
    request: wire::NamedRule,
) -> Result<wire::Rule, Error> {
    let rule = services.bin.authorize_rule(call, &request.identifier).await?;
    Ok(describe(call, services.bin.unlock_rule(rule).await?))
}

pub async fn tag(
    services: &Services,
    call: &Call,
    request: wire::TagResource,
) -> Result<Empty, Error> {
    let added = tags::from_list(&request.tags.0).map_err(tag_refusal)?;
    retag(services, call, &request.resource_arn, TagChange::Add(added)).await
}

pub async fn untag(
    services: &Services,
    call: &Call,
    request: wire::UntagResource,
) -> Result<Empty, Error> {
    let keys = request.tag_keys.map(List::convert).unwrap_or_default();
    retag(services, call, &request.resource_arn, TagChange::Remove(keys)).await
}

pub async fn list_tags(
    services: &Services,
    call: &Call,
    request: wire::ListTags,
) -> Result<wire::TagList, Error> {
    let arn = &request.resource_arn;
    let rule = services.bin.authorize_rule_by_arn(call, arn, Resource::default()).await?;
    Ok(wire::TagList { tags: tags::to_list(rule.into_inner().tags) })
}

async fn retag(
    services: &Services,
    call: &Call,
    arn: &str,
    change: TagChange,
) -> Result<Empty, Error> {
    let rule = services.bin.authorize_rule_by_arn(call, arn, change.described()).await?;
    services.bin.retag_rule(rule, change).await?;
    Ok(Empty {})
}

fn has_all(present: &[TagFilter], wanted: &[TagFilter]) -> bool {
    wanted
        .iter()
        .all(|wanted| present.iter().any(|tag| wanted.matches(&tag.key, tag.value.as_deref())))
}

fn describe(call: &Call, rule: Rule) -> wire::Rule {
    let (rule_arn, lock_state) = (rule.arn(call.account()), rule.terms.lock_state(call.now));
    let Terms { description, retention, included, excluded, lock, unlocks_at } = rule.terms;
    let shown = |TagFilter { key, value }| wire::ResourceTag {
        resource_tag_key: Text(key),
        resource_tag_value: value.map(Text),
    };
    let retention_period = wire::RetentionPeriod {
        retention_period_value: Number(retention.days),
        retention_period_unit: wire::Unit::Days,
    };
    let unlock_delay = lock.map(|lock| wire::UnlockDelay {
        unlock_delay_value: Number(lock.delay_days()),
        unlock_delay_unit: wire::Unit::Days,
    });
    wire::Rule {
        summary: wire::RuleSummary {
            rule_arn,
            identifier: rule.id,
            description,
            retention_period,
            lock_state,
        },
        resource_type: rule.resource_type,
        resource_tags: included.into_iter().map(shown).collect(),
        exclude_resource_tags: excluded.into_iter().map(shown).collect(),
        status: "available",
        lock_configuration: unlock_delay
            .map(|unlock_delay| wire::LockConfiguration { unlock_delay }),
        lock_end_time: unlocks_at
            .filter(|_| lock_state == Some(LockState::PendingUnlock))
            .map(Epoch),
        tags: None,
    }
}

impl From<wire::RetentionPeriod> for Period {
    fn from(period: wire::RetentionPeriod) -> Self {
        Self::days(period.retention_period_value.0)
    }
}

impl From<wire::LockConfiguration> for Lock {
    fn from(lock: wire::LockConfiguration) -> Self {
        Self::with_delay(lock.unlock_delay.unlock_delay_value.0)
    }
}

impl From<wire::ResourceTag> for TagFilter {
    fn from(tag: wire::ResourceTag) -> Self {
        Self { key: tag.resource_tag_key.0, value: tag.resource_tag_value.map(String::from) }
    }
}
