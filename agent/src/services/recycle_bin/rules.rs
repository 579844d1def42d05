//! The ten operations on retention rules.

use hyper::StatusCode;
use jiff::Timestamp;
use keyward_base::arn::Arn;
use keyward_base::random;
use keyward_store::Tx;

use super::rule::{Rule, Terms};
use super::wire::{self, LockState, ResourceTag, ResourceType};
use super::{API, Item, RecycleBin};
use crate::aws::ApiError;
use crate::aws::constraints::{Empty, Epoch};
use crate::aws::paging::Page;
use crate::aws::tags::{self, TagError};
use crate::services::{Attributes, Call, Permit, Resource};

const ID_CHARS: usize = 11;
const MAX_RULES_IN_REGION: i64 = 250;
const MAX_RULES_FOR_TAG: usize = 5;
const REQUESTED_TYPE: &str = "rbin:Request/ResourceType";

impl RecycleBin {
    pub(super) async fn create_rule(
        &self,
        call: &Call,
        request: wire::CreateRule,
    ) -> Result<wire::Rule, ApiError> {
        let tags = tags::from_list(&request.tags.map(|list| list.0).unwrap_or_default())
            .map_err(tag_refusal)?;
        let terms = Terms {
            description: request.description.map(|text| text.0),
            retention: request.retention_period,
            included: request.resource_tags.map(|list| list.0).unwrap_or_default(),
            excluded: request.exclude_resource_tags.map(|list| list.0).unwrap_or_default(),
            lock: request.lock_configuration,
            unlocks_at: None,
        };
        let rule = Rule {
            id: random::text(random::ALPHANUMERIC, ID_CHARS),
            region: call.region.clone(),
            resource_type: request.resource_type,
            terms,
            tags,
            created_at: call.now,
        };
        let resource = Resource::default()
            .named(&self.arn(&rule.region, &rule.id))
            .shown_as("a new rule")
            .with_request_tags(&rule.tags)
            .with_key(REQUESTED_TYPE, rule.resource_type);
        let implied = [
            ("rbin:TagResource", !rule.tags.is_empty()),
            ("rbin:LockRule", rule.terms.lock.is_some()),
        ];
        implied
            .iter()
            .filter(|(_, applies)| *applies)
            .try_for_each(|(action, _)| call.require(action, &resource))?;
        call.authorize(&resource).await?;
        let rule = self
            .core
            .store
            .write(move |tx| {
                if Rule::count(tx, &rule.region)? >= MAX_RULES_IN_REGION {
                    return Err(over_quota(format!(
                        "a region can have at most {MAX_RULES_IN_REGION} rules"
                    )));
                }
                save_checked(tx, &rule, rule.created_at)?;
                if rule.terms.lock.is_some() {
                    Item::lock_all_of(tx, &rule)?;
                }
                Ok(rule)
            })
            .await?;
        Ok(wire::Rule {
            tags: Some(tags::to_list(rule.tags.clone())),
            ..self.describe_changed(call, rule)
        })
    }

    pub(super) async fn get_rule(
        &self,
        call: &Call,
        request: wire::NamedRule,
    ) -> Result<wire::Rule, ApiError> {
        Ok(self.describe(
            self.authorized(call, &request.identifier, Resource::default()).await?,
            call.now,
        ))
    }

    pub(super) async fn list_rules(
        &self,
        call: &Call,
        request: wire::ListRules,
    ) -> Result<wire::RuleList, ApiError> {
        let (region, kind) = (call.region.clone(), request.resource_type);
        call.authorize(&Resource::any().with_key(REQUESTED_TYPE, kind)).await?;
        let page = Page::new(
            format!("rules {region} {kind}"),
            request.next_token.as_deref(),
            request.max_results,
            1000,
        )?;
        let position = |rule: &Rule| (rule.created_at.as_millisecond(), rule.id.clone());
        let has_all = |present: &[ResourceTag], wanted: Option<&[ResourceTag]>| {
            wanted.unwrap_or_default().iter().all(|wanted| {
                present.iter().any(|tag| {
                    wanted.matches(&tag.resource_tag_key, tag.resource_tag_value.as_deref())
                })
            })
        };
        let mut rules = self.core.store.read(move |tx| Rule::of_type(tx, kind, &region)).await?;
        rules.retain(|rule| {
            Some(position(rule)) > page.after
                && request
                    .lock_state
                    .is_none_or(|state| rule.terms.lock_state(call.now) == Some(state))
                && has_all(
                    &rule.terms.included,
                    request.resource_tags.as_ref().map(|list| &list.0[..]),
                )
                && has_all(
                    &rule.terms.excluded,
                    request.exclude_resource_tags.as_ref().map(|list| &list.0[..]),
                )
        });
        let next_token = page.finish(&mut rules, position);
        Ok(wire::RuleList {
            rules: rules.into_iter().map(|rule| self.describe(rule, call.now).summary).collect(),
            next_token,
        })
    }

    pub(super) async fn update_rule(
        &self,
        call: &Call,
        request: wire::UpdateRule,
    ) -> Result<wire::Rule, ApiError> {
        let (rule, now) =
            (self.authorized(call, &request.identifier, Resource::default()).await?, call.now);
        if request.resource_type.is_some_and(|kind| kind != rule.resource_type) {
            return Err(ApiError::constraint("ResourceType: cannot be changed"));
        }
        self.change(call, rule, move |_, Rule { terms, .. }| {
            terms.require_unlocked(now)?;
            *terms = Terms {
                description: request.description.map(|text| text.0).or(terms.description.take()),
                retention: request.retention_period.unwrap_or_else(|| terms.retention.clone()),
                included: request
                    .resource_tags
                    .map_or_else(|| terms.included.clone(), |list| list.0),
                excluded: request
                    .exclude_resource_tags
                    .map_or_else(|| terms.excluded.clone(), |list| list.0),
                ..terms.clone()
            };
            Ok(())
        })
        .await
    }

    /// What the rule already holds stays for its time.
    pub(super) async fn delete_rule(
        &self,
        call: &Call,
        request: wire::NamedRule,
    ) -> Result<Empty, ApiError> {
        let (rule, now) =
            (self.authorized(call, &request.identifier, Resource::default()).await?, call.now);
        let permit = call.permit()?;
        self.core
            .store
            .write(move |tx| {
                confirmed(tx, &rule, &permit)?.terms.require_unlocked(now)?;
                rule.delete(tx)?;
                Ok(Empty {})
            })
            .await
    }

    pub(super) async fn lock_rule(
        &self,
        call: &Call,
        request: wire::LockRule,
    ) -> Result<wire::Rule, ApiError> {
        let (rule, now) =
            (self.authorized(call, &request.identifier, Resource::default()).await?, call.now);
        self.change(call, rule, move |tx, rule| {
            rule.terms.lock(request.lock_configuration, now)?;
            Ok(Item::lock_all_of(tx, rule)?)
        })
        .await
    }

    pub(super) async fn unlock_rule(
        &self,
        call: &Call,
        request: wire::NamedRule,
    ) -> Result<wire::Rule, ApiError> {
        let (rule, now) =
            (self.authorized(call, &request.identifier, Resource::default()).await?, call.now);
        self.change(call, rule, move |_, rule| rule.terms.unlock(now)).await
    }

    pub(super) async fn tag(
        &self,
        call: &Call,
        request: wire::TagResource,
    ) -> Result<Empty, ApiError> {
        let added = tags::from_list(&request.tags.0).map_err(tag_refusal)?;
        let rule = self
            .authorized_by_arn(
                call,
                &request.resource_arn,
                Resource::default().with_request_tags(&added),
            )
            .await?;
        self.change(call, rule, |_, rule| tags::merge(&mut rule.tags, added).map_err(tag_refusal))
            .await
            .map(|_| Empty {})
    }

    pub(super) async fn untag(
        &self,
        call: &Call,
        request: wire::UntagResource,
    ) -> Result<Empty, ApiError> {
        let keys = request.tag_keys.map(|list| list.0).unwrap_or_default();
        let asked = keys
            .iter()
            .fold(Resource::default(), |asked, key| asked.with_key("aws:TagKeys", &**key));
        let rule = self.authorized_by_arn(call, &request.resource_arn, asked).await?;
        self.change(call, rule, move |_, rule| {
            rule.tags.retain(|key, _| keys.iter().all(|removed| removed.0 != *key));
            Ok(())
        })
        .await
        .map(|_| Empty {})
    }

    pub(super) async fn list_tags(
        &self,
        call: &Call,
        request: wire::ListTags,
    ) -> Result<wire::TagList, ApiError> {
        Ok(wire::TagList {
            tags: tags::to_list(
                self.authorized_by_arn(call, &request.resource_arn, Resource::default())
                    .await?
                    .tags,
            ),
        })
    }

    async fn authorized(&self, call: &Call, id: &str, asked: Resource) -> Result<Rule, ApiError> {
        self.authorized_by_arn(call, &self.arn(&call.region, id), asked).await
    }

    async fn authorized_by_arn(
        &self,
        call: &Call,
        arn: &str,
        asked: Resource,
    ) -> Result<Rule, ApiError> {
        let id = Arn::parse(arn)
            .filter(|arn| arn.service == API.service)
            .and_then(|arn| arn.resource.strip_prefix("rule/"));
        let id = id.filter(|id| {
            id.len() == ID_CHARS && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
        });
        let (region, id) = (call.region.clone(), id.ok_or_else(|| ApiError::constraint("a rule's identifier is 11 letters and digits, and its ARN ends with rule/IDENTIFIER"))?.to_owned());
        let found = self
            .core
            .store
            .read(move |tx| Rule::find(tx, &region, &id))
            .await?
            .filter(|rule| self.arn(&rule.region, &rule.id) == arn);
        call.authorize(&asked.named(arn).with_attributes(found.as_ref().map(attributes))).await?;
        found.ok_or_else(|| ApiError {
            reason_code: Some("RULE_NOT_FOUND"),
            ..ApiError::not_found(format!("there is no rule {arn}"))
        })
    }

    /// Runs `change` in one transaction, on the rule as it is then.
    async fn change(
        &self,
        call: &Call,
        rule: Rule,
        change: impl FnOnce(&Tx<'_>, &mut Rule) -> Result<(), ApiError> + Send + 'static,
    ) -> Result<wire::Rule, ApiError> {
        let (now, permit) = (call.now, call.permit()?);
        let changed = self.core.store.write(move |tx| {
            let mut rule = confirmed(tx, &rule, &permit)?;
            change(tx, &mut rule)?;
            save_checked(tx, &rule, now).map(|()| rule)
        });
        Ok(self.describe_changed(call, changed.await?))
    }

    fn describe_changed(&self, call: &Call, rule: Rule) -> wire::Rule {
        call.trail.note("resource_type", rule.resource_type);
        call.trail.note("retention_days", rule.terms.retention.retention_period_value.0);
        self.describe(rule, call.now)
    }

    fn describe(&self, rule: Rule, now: Timestamp) -> wire::Rule {
        let (lock_state, terms) = (rule.terms.lock_state(now), rule.terms);
        wire::Rule {
            summary: wire::RuleSummary {
                rule_arn: self.arn(&rule.region, &rule.id),
                identifier: rule.id,
                description: terms.description,
                retention_period: terms.retention,
                lock_state,
            },
            resource_type: rule.resource_type,
            resource_tags: terms.included,
            exclude_resource_tags: terms.excluded,
            status: "available",
            lock_configuration: terms.lock,
            lock_end_time: terms
                .unlocks_at
                .filter(|_| lock_state == Some(LockState::PendingUnlock))
                .map(Epoch),
            tags: None,
        }
    }

    fn arn(&self, region: &str, id: &str) -> String {
        Arn::new(API.service, region, &self.core.account, &format!("rule/{id}")).to_string()
    }
}

fn attributes(rule: &Rule) -> Attributes {
    let kind = ("rbin:Attribute/ResourceType".to_owned(), rule.resource_type.to_string());
    Attributes { keys: vec![kind], ..Attributes::tagged(&rule.tags) }
}

/// The rule as it is in this transaction.
fn confirmed(tx: &Tx<'_>, rule: &Rule, permit: &Permit) -> Result<Rule, ApiError> {
    let current = Rule::find(tx, &rule.region, &rule.id)?.ok_or_else(ApiError::overtaken)?;
    permit.confirm(attributes(&current)).map(|()| current)
}

fn save_checked(tx: &Tx<'_>, rule: &Rule, now: Timestamp) -> Result<(), ApiError> {
    rule.terms.check(now)?;
    let longest = match rule.resource_type {
        ResourceType::Volume => 7,
        ResourceType::Snapshot | ResourceType::Image => 365,
        _ => i64::MAX,
    };
    if rule.terms.retention.retention_period_value.0 > longest {
        return Err(ApiError::constraint(format!(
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
            &*tag.resource_tag_key
        )));
    }
    Ok(rule.save(tx)?)
}

fn tag_refusal(error: TagError) -> ApiError {
    match error {
        TagError::TooMany => over_quota(error),
        TagError::Invalid(_) => ApiError::constraint(error),
    }
}

fn over_quota(message: impl ToString) -> ApiError {
    ApiError {
        reason_code: Some("SERVICE_QUOTA_EXCEEDED"),
        ..ApiError::new("ServiceQuotaExceededException", message)
            .with_status(StatusCode::PAYMENT_REQUIRED)
    }
}
