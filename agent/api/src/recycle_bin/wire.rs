//! The requests and replies of Recycle Bin, and of Keyward's own operations on what it holds.

use keyward_base::bounded::{List, Number, Text};
use keyward_base::named_enum;
use keyward_core::retention::{LockState, ResourceType};
use keyward_core::tags::Tag;

use crate::aws::members::Epoch;

named_enum! {
    pub enum Unit {
        Days = "DAYS",
    }
}

shapes! {
    pub struct RetentionPeriod {
        pub retention_period_value: Number<1, 3650>,
        pub retention_period_unit: Unit,
    }

    pub struct LockConfiguration {
        pub unlock_delay: UnlockDelay,
    }

    pub struct UnlockDelay {
        pub unlock_delay_value: Number<7, 30>,
        pub unlock_delay_unit: Unit,
    }

    pub struct ResourceTag {
        pub resource_tag_key: Text<1, 128>,
        /// Without one, any value matches.
        pub resource_tag_value: Option<Text<0, 256>>,
    }
}

requests! {
    pub struct CreateRule {
        pub resource_type: ResourceType,
        pub retention_period: RetentionPeriod,
        pub description: Option<Text<0, 255>>,
        pub tags: Option<List<Tag, 0, 200>>,
        pub resource_tags: Option<List<ResourceTag, 0, 50>>,
        pub exclude_resource_tags: Option<List<ResourceTag, 0, 5>>,
        pub lock_configuration: Option<LockConfiguration>,
    }

    pub struct UpdateRule {
        pub identifier: String,
        pub resource_type: Option<ResourceType>,
        pub retention_period: Option<RetentionPeriod>,
        pub description: Option<Text<0, 255>>,
        pub resource_tags: Option<List<ResourceTag, 0, 50>>,
        pub exclude_resource_tags: Option<List<ResourceTag, 0, 5>>,
    }

    pub struct NamedRule {
        pub identifier: String,
    }

    pub struct LockRule {
        pub identifier: String,
        pub lock_configuration: LockConfiguration,
    }

    pub struct ListRules {
        pub resource_type: ResourceType,
        pub resource_tags: Option<List<ResourceTag, 0, 50>>,
        pub exclude_resource_tags: Option<List<ResourceTag, 0, 5>>,
        pub lock_state: Option<LockState>,
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
    }

    pub struct TagResource {
        pub resource_arn: String,
        pub tags: List<Tag, 0, 200>,
    }

    pub struct UntagResource {
        pub resource_arn: String,
        #[serde(rename = "tagKeys")]
        pub tag_keys: Option<List<Text<1, 128>, 0, 200>>,
    }

    pub struct ListTags {
        pub resource_arn: String,
    }

    pub struct ListItems {
        pub resource_type: Option<ResourceType>,
        pub max_results: Option<Number<1, 1000>>,
        pub next_token: Option<String>,
    }

    pub struct NamedItem {
        pub id: Text<1, 64>,
    }

    pub struct Restore {
        pub id: Text<1, 64>,
        pub name: Option<Text<1, 4096>>,
    }
}

replies! {
    pub struct RuleSummary {
        pub identifier: String,
        pub rule_arn: String,
        pub description: Option<String>,
        pub retention_period: RetentionPeriod,
        pub lock_state: Option<LockState>,
    }

    pub struct Rule {
        #[serde(flatten)]
        pub summary: RuleSummary,
        pub resource_type: ResourceType,
        pub resource_tags: Vec<ResourceTag>,
        pub exclude_resource_tags: Vec<ResourceTag>,
        pub status: &'static str,
        pub lock_configuration: Option<LockConfiguration>,
        pub lock_end_time: Option<Epoch>,
        /// Only CreateRule returns them.
        pub tags: Option<Vec<Tag>>,
    }

    pub struct RuleList {
        pub rules: Vec<RuleSummary>,
        pub next_token: Option<String>,
    }

    pub struct TagList {
        pub tags: Vec<Tag>,
    }

    pub struct Item {
        pub id: String,
        pub resource_type: ResourceType,
        pub name: String,
        pub version: Option<String>,
        pub resource: String,
        pub rule_id: Option<String>,
        pub deleted_at: Epoch,
        pub expires_at: Epoch,
        pub locked_until: Option<Epoch>,
    }

    pub struct ItemList {
        pub items: Vec<Item>,
        pub next_token: Option<String>,
    }
}
